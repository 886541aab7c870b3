"""The published test protocols. Each yields the PSNR of one case after another."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

import fsr_torch as fsr
from benchmarks.data import folder, pictures
from benchmarks.quality import rounded
from fsr_torch.io.files import read_colour
from fsr_torch.io.kernels import read_kernel
from fsr_torch.metrics import bt601_luma, psnr

Model = Callable[[Tensor, fsr.Degradation, float], Tensor]


def bicubic(model: Model, data: Path, name: str, scale: int) -> Iterator[float]:
    """The set's own small files; luma of the 8-bit result, less `scale` pixels a side."""
    op = fsr.Resize(scale, padding="replicate")
    for small, large in zip(folder(data, name, scale, "lr"), folder(data, name, scale), strict=True):
        x = rounded(model(read_colour(small), op, 0.0))
        yield _inner_psnr(bt601_luma(x), bt601_luma(read_colour(large)), scale)


def twelve_kernels(model: Model, data: Path, scale: int, noise: float, each: int = 12) -> Iterator[float]:
    """Table 1 of Zhang et al. 2020. With `each` at 2, picture i gets the kernels i and i + 6."""
    path, multiple = data / "kernels" / "usrnet12.npy", math.lcm(scale, 8)
    ops = [fsr.BlurDownsample(read_kernel(path, index), scale) for index in range(12)]
    generator = torch.Generator().manual_seed(0)
    for i, file in enumerate(pictures(data / "test" / "cbsd68")):
        truth = read_colour(file)
        height, width = (n // multiple * multiple for n in truth.shape[2:])
        truth = truth[..., :height, :width].contiguous()
        for k in (i + j * 12 // each for j in range(each)):
            y = rounded(ops[k % 12](truth))
            y += noise * torch.randn(y.shape, generator=generator)
            yield _inner_psnr(rounded(model(y, ops[k % 12], noise)), truth, scale**2)


def mismatch(model: Model, data: Path) -> tuple[float, float]:
    """How far Set5's ×4 results, degraded again, are from their inputs: RMS and most, in 8-bit levels."""
    op = fsr.Resize(4, padding="replicate")
    inputs = map(read_colour, folder(data, "set5", 4, "lr"))
    errors = 255 * torch.cat([(op(model(y, op, 0.0)) - y).flatten() for y in inputs])
    return errors.square().mean().sqrt().item(), errors.abs().max().item()


def _inner_psnr(x: Tensor, truth: Tensor, border: int) -> float:
    return psnr(*(v[..., border:-border, border:-border] for v in (x, truth)))
