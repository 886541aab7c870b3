"""A motion-blurred real crop, restored as if it wrapped around and as what it is."""

from pathlib import Path

import torch
import torch.nn.functional as F
import typer
from skimage import data

import fsr_torch as fsr
from fsr_torch.cli.demo import side_by_side
from fsr_torch.io.files import save
from fsr_torch.metrics import psnr
from fsr_torch.operators.interface import interpolate


def main(output: Path = Path("results/borders.png")) -> None:
    torch.manual_seed(0)
    scene = torch.from_numpy(data.astronaut()[20:294, 90:364]).permute(2, 0, 1)[None] / 255
    kernel, truth = fsr.kernels.random_motion(19), scene[..., 9:-9, 9:-9]
    y = F.conv2d(scene, kernel.flip(0, 1).expand(3, 1, -1, -1), stride=2, groups=3)
    y = y + torch.randn_like(y) / 255
    results = {"bicubic": interpolate(fsr.BlurDownsample(kernel, 2, "reflect"), y)}
    for name, method, padding in (
        ("circular", "gradient", "circular"),
        ("valid", "gradient", "valid"),
        ("valid, TV", "tv", "valid"),
    ):
        results[name] = fsr.upscale(y, 2, method=method, kernel=kernel, align="corner", padding=padding)
    panels = {f"{name}, {psnr(x.clamp(0, 1), truth):.1f} dB": x for name, x in results.items()}
    print(*panels, sep="\n")
    save(output, side_by_side(panels))


if __name__ == "__main__":
    typer.run(main)
