"""Another maker's ×4 network: alone, with the usual colour fix, and within `Consistent`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Annotated

import torch
import torch.nn.functional as F
import typer
from torch import Tensor, nn
from torchvision.transforms.v2.functional import gaussian_blur

import fsr_torch as fsr
from benchmarks.data import Data, colour, folder
from benchmarks.timing import machine, medians, show
from fsr_torch.metrics import bt601_luma

SCALE = 4
_BLOCK = 40
"""The colour error is that of the means of so many pixels a side."""
_FIX_SIGMA = 8.0
"""The colour fix takes what is coarser than a Gaussian of so many pixels from the interpolated input."""


def colour_fix(x: Tensor, y: Tensor) -> Tensor:
    difference = F.interpolate(y, scale_factor=SCALE, mode="bicubic") - x
    return x + gaussian_blur(difference, [6 * int(_FIX_SIGMA) + 1] * 2, [_FIX_SIGMA] * 2)


def scores(x: Tensor, truth: Tensor) -> tuple[float, float]:
    """The PSNR of luma, and the RMS colour error in 8-bit levels."""
    x = (x.clamp(0, 1) * 255).round() / 255
    error = (bt601_luma(x) - bt601_luma(truth))[..., SCALE:-SCALE, SCALE:-SCALE]
    tones = F.avg_pool2d(x - truth, _BLOCK)
    return -10 * error.square().mean().log10().item(), 255 * tones.square().mean().sqrt().item()


class _Ready(nn.Module):
    """Stands for a network that has run already, so that only the step is timed."""

    def __init__(self, result: Tensor) -> None:
        super().__init__()
        self.result = result

    def forward(self, y: Tensor) -> Tensor:
        return self.result


@torch.no_grad()
def main(
    data: Data, weights: Annotated[Path | None, typer.Option(help="A ×4 network that spandrel opens.")] = None
) -> None:
    print(machine())
    model = fsr.pretrained(weights or data / "networks" / "realesr-animevideov3.safetensors")
    network, op = model.get_submodule("network"), fsr.Resize(SCALE)
    found: dict[str, list[tuple[float, float]]] = {}
    for small, large in zip(folder(data, "set14", SCALE, "lr"), folder(data, "set14", SCALE), strict=True):
        y = colour(small)
        ready = _Ready(network(y))
        results = {
            "the network alone": ready.result,
            "with the colour fix": colour_fix(ready.result, y),
            "Consistent": fsr.Consistent(ready)(y, op),
            "Consistent, mu=0": fsr.Consistent(ready, 0)(y, op),
            "fsr.upscale": fsr.upscale(y, SCALE, weights=model),
        }
        for name, x in results.items():
            found.setdefault(name, []).append(scores(x, colour(large)))
    rows = [
        {"": name, "dB": fmean(psnr for psnr, _ in pairs), "colour error": fmean(error for _, error in pairs)}
        for name, pairs in found.items()
    ]
    show("Set14 at ×4", rows, ".2f")

    y = F.interpolate(colour(large), (1000 // SCALE, 1000 // SCALE), mode="bicubic", antialias=True)
    ready = _Ready(network(y))
    calls: dict[str, Callable[[], object]] = {
        "the network": partial(network, y),
        "the step": partial(fsr.Consistent(ready), y, op),
        "the step, with a new operator": lambda: fsr.Consistent(ready)(y, fsr.Resize(SCALE)),
    }
    show("Milliseconds per output megapixel", [medians(calls, 5)], ".0f")


if __name__ == "__main__":
    typer.run(main)
