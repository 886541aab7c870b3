"""The README's pictures, and that of the two alignments."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
import typer
from skimage import data

import fsr_torch as fsr
from benchmarks import bursts
from benchmarks.quality import rounded
from fsr_torch.cli.demo import side_by_side
from fsr_torch.io.files import save
from fsr_torch.metrics import psnr
from fsr_torch.operators.interface import interpolate


def comparison(path: Path) -> None:
    truth, op = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255, fsr.Resize(4)
    y = rounded(op(truth))
    results = {"bicubic": interpolate(op, y), "closed form": fsr.upscale(y, 4, method="gradient")}
    results["unrolled"] = fsr.upscale(y, 4)
    panels = {f"{name}, {psnr(rounded(x), truth):.1f} dB": x for name, x in results.items()}
    crops = {name: x[..., 40:296, 100:324] for name, x in (panels | {"original": truth}).items()}
    save(path, side_by_side(crops))


def frames(path: Path) -> None:
    scene = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255
    y, truth = bursts.burst(scene, 9, 4, 1.1, 2 / 255, bursts.shifted(bursts.random_shifts(9, 2), 4), 2)
    results = {
        "bicubic": interpolate(fsr.Resize(4), y[:, 4]),
        "one frame": fsr.upscale(y[:, 4], 4, blur=1.1),
        "nine frames": fsr.fuse(y, 4, blur=1.1),
    }
    panels = {f"{name}, {psnr(rounded(x), truth):.1f} dB": x for name, x in results.items()}
    crops = {name: x[..., 270:440, 100:324] for name, x in (panels | {"original": truth}).items()}
    save(path, side_by_side(crops))


def alignment(path: Path) -> None:
    """Where the operators put three samples at ×4."""
    figure, rows = plt.subplots(2, figsize=(7, 2.3), layout="constrained")
    ramp = torch.arange(12.0).expand(1, 1, 4, 12)
    ops = {
        "centre (default): as image libraries": fsr.Resize(4, "box"),
        "corner: as the paper and USRNet": fsr.BlurDownsample(torch.ones(1, 1), 4),
    }
    for axes, (name, op) in zip(rows, ops.items(), strict=True):
        axes.bar(range(12), 1, 1, color="0.92", edgecolor="0.5", label="pixels of the result")
        axes.plot(op(ramp).flatten(), [0.5] * 3, "o", color="C3", markersize=9, label="samples of the input")
        axes.set(xticks=range(12), yticks=[], xlim=(-0.5, 11.5), ylim=(0, 1))
        axes.set_title(name, loc="left", fontsize=10)
    figure.legend(*rows[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)


def main(output: Path = Path("results")) -> None:
    plt.switch_backend("agg")
    comparison(output / "comparison.png")
    frames(output / "frames.png")
    alignment(output / "alignment.png")


if __name__ == "__main__":
    typer.run(main)
