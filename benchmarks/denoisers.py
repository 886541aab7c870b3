"""A real denoiser that takes a noise level, in `PlugAndPlay` and in `UnrolledADMM`."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from statistics import fmean

import torch
import typer
from safetensors.torch import load_file
from torch import Tensor, nn

import fsr_torch as fsr
from benchmarks.data import Data, colour, folder
from benchmarks.timing import show
from fsr_torch.metrics import bt601_luma, psnr

NOISE, SIDE, PATCH = 0.01, 128, 40
OP = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 2)


class DnCNN(nn.Module):
    """Zhang et al. 2017, for grey pictures. It knows one noise level, so others are scaled to that."""

    LEVEL = 25 / 255

    def __init__(self, path: Path) -> None:
        super().__init__()
        widths = [1, *[64] * 16, 1]
        pairs = ((nn.Conv2d(a, b, 3, padding=1), nn.ReLU()) for a, b in pairwise(widths))
        self.model = nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])
        self.load_state_dict(load_file(path))
        self.requires_grad_(False)

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        gain = self.LEVEL / sigma
        return x - self.model((x - 0.5) * gain + 0.5) / gain


def degraded(x: Tensor) -> Tensor:
    y = OP(x)
    return y + NOISE * torch.randn_like(y)


def train(model: nn.Module, paths: list[Path], steps: int) -> None:
    """Each stage's sigma and μ, on patches. The denoiser stays as it is."""
    pictures = [bt601_luma(colour(path)) for path in paths]
    optimiser = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 0.02)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.05, steps)
    for _ in range(steps):
        patches = []
        for index in torch.randint(len(pictures), (4,)).tolist():
            i, j = (int(torch.randint(n - PATCH, ())) for n in pictures[index].shape[2:])
            patches.append(pictures[index][..., i : i + PATCH, j : j + PATCH])
        x = torch.cat(patches)
        optimiser.zero_grad()
        (model(degraded(x), OP, NOISE) - x).square().flatten(1).mean(1).add(1e-4).log().mean().backward()
        optimiser.step()
        schedule.step()


def main(data: Data, steps: int = 100) -> None:
    torch.manual_seed(0)
    denoiser = DnCNN(data / "networks" / "dncnn_25.safetensors")
    truths = [bt601_luma(colour(path))[..., 64 : 64 + SIDE, 64 : 64 + SIDE] for path in folder(data, "set14")]
    problems = [(degraded(x), x) for x in truths]

    @torch.no_grad()
    def score(restore: Callable[[Tensor], Tensor]) -> float:
        return fmean(psnr(restore(y).clamp(0, 1), x) for y, x in problems)

    falling = fsr.PlugAndPlay(
        denoiser, schedule=(49 / 255) * (2 * NOISE * 255 / 49) ** torch.linspace(0, 1, 8)
    )
    unrolled, gradient = fsr.UnrolledADMM(denoiser, 4), fsr.Gradient()
    scores = {
        "gradient prior": score(lambda y: fsr.solve(y, None, OP, fsr.estimate_mu(y, OP, gradient), gradient)),
        "PlugAndPlay, one sigma, 8 iterations": score(
            lambda y: fsr.admm(y, OP, fsr.PlugAndPlay(denoiser), max_iter=8).x
        ),
        "PlugAndPlay, DPIR's schedule of 8": score(lambda y: fsr.admm(y, OP, falling).x),
        "UnrolledADMM, 4 stages, untrained": score(lambda y: unrolled(y, OP, NOISE)),
    }
    train(unrolled, sorted((data / "train" / "kodak24").iterdir()), steps)
    scores[f"the same after {steps} steps"] = score(lambda y: unrolled(y, OP, NOISE))
    scores["the shipped unrolled"] = score(lambda y: fsr.pretrained()(y, OP, NOISE))
    show(
        "Crops of Set14's luma at ×2",
        [{"method": name, "dB": value} for name, value in scores.items()],
        ".2f",
    )
    print("learned sigmas:", [round(sigma, 3) for sigma in unrolled.log_sigmas.exp().tolist()])


if __name__ == "__main__":
    typer.run(main)
