"""Unknown blur: `upscale(blur="auto")` beside bicubic interpolation, the default and the true kernel."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import torch
import torch.nn.functional as F
import typer
from torch import Tensor

import fsr_torch as fsr
from benchmarks.data import Data, colour, folder, pictures
from benchmarks.quality import rounded
from benchmarks.timing import machine, medians, show
from fsr_torch.io.kernels import read_kernel
from fsr_torch.metrics import bt601_luma, psnr
from fsr_torch.models.kernel_family import filter_kernel
from fsr_torch.operators.interface import interpolate

Case = tuple[Tensor, Tensor, Tensor | None]
"""y, the truth, and the true kernel if there is one."""


def pairs(data: Path, name: str, scale: int) -> Iterator[Case]:
    for path in pictures(data / "test" / name / f"x{scale}"):
        kernel = read_kernel(path.with_suffix(".npy")) if path.with_suffix(".npy").exists() else None
        yield colour(path), colour(path.parents[1] / "hr" / path.name), kernel


def gaussian8(data: Path) -> Iterator[Case]:
    for path in folder(data, "set5"):
        x = colour(path)
        for sigma in torch.linspace(1.8, 3.2, 8).tolist():
            blur = fsr.BlurDownsample(fsr.kernels.gaussian(21, sigma), 1, "reflect")
            y = rounded(fsr.Resize(4, padding="symmetric")(blur(x)))
            yield y, x, blur(F.pad(filter_kernel("bicubic", (4, 4), x), [2] * 4)[None, None])


def bicubic(data: Path) -> Iterator[Case]:
    for small, large in zip(folder(data, "set14", 4, "lr"), folder(data, "set14"), strict=True):
        yield colour(small), colour(large), None


SETS = {
    "div2krk ×4": (partial(pairs, name="div2krk", scale=4), 4, 16),
    "div2krk ×2": (partial(pairs, name="div2krk", scale=2), 2, 16),
    "Gaussian8, Set5 ×4": (gaussian8, 4, 4),
    "realsr": (partial(pairs, name="realsr", scale=2), 2, 16),
    "Set14 ×4, really bicubic": (bicubic, 4, 4),
}
"""The cases, the scale, and the pixels to leave out on each side."""


def main(
    data: Data,
    estimator: Annotated[Path | None, typer.Option(help="Other weights than the shipped ones.")] = None,
    others: Annotated[bool, typer.Option(help="Also the default and the true kernel.")] = True,
) -> None:
    print(machine())
    rows: list[dict[str, Any]] = []
    for name, (cases, scale, border) in SETS.items():
        scores: dict[str, list[float]] = {}
        for y, truth, kernel in cases(data):  # type: ignore[operator]
            found = {
                "bicubic": interpolate(fsr.Resize(scale), y),
                "auto": fsr.upscale(y, scale, blur="auto", estimator=estimator),
            }
            if others:
                found["default"] = fsr.upscale(y, scale)
            if others and kernel is not None:
                found["true kernel"] = fsr.upscale(y, scale, kernel=kernel)
            for way, x in found.items():
                scores.setdefault(way, []).append(
                    psnr(*(F.pad(bt601_luma(v), [-border] * 4) for v in (rounded(x), truth)))
                )
        least = min(a - b for a, b in zip(scores["auto"], scores["bicubic"], strict=True))
        rows.append(
            {"set": name, **{way: fmean(values) for way, values in scores.items()}, "least gain": least}
        )
    show("PSNR of luma, dB", rows, ".2f")
    sizes = {f"{n}×{n}": partial(fsr.estimate_kernel, torch.rand(1, 3, n, n), 4) for n in (128, 1024, 8192)}
    show("Milliseconds to estimate", [medians(sizes, 0, 3)], ".0f")


if __name__ == "__main__":
    with torch.no_grad():
        typer.run(main)
