"""Batches for the light network: a scene, blurred by a PSF and counted by a camera."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch import BlurDownsample
from fsr_torch.lightning.chance import happens, pick, uniform
from fsr_torch.models.light.camera import Camera, estimate_camera
from fsr_torch.support.tensors import Size, along
from training.light.psfs import between, random_psf
from training.light.scenes import glow, random_scene

_SHAPES = (6, 72, 72), *[(2, 24, 36, 36)] * 3, *[(2, 36, 24, 24)] * 2
"""Of a batch. Each is compiled, so there are few."""
_SCALES: dict[int, list[Size]] = {
    2: [*[(1, 1)] * 6, (2, 2), (2, 2), (3, 3), (4, 4)],
    3: [*[(1, 1, 1)] * 20, *[(2, 2, 2)] * 3, (2, 1, 1), (3, 1, 1), (4, 1, 1), (1, 2, 2)],
}


class Counted(NamedTuple):
    x: Tensor
    y: Tensor
    known: Tensor
    """False in the margin, where y repeats its border."""
    kernel: Tensor
    scales: Size
    camera: Camera
    """As estimated from y."""


def counted() -> Counted:
    count, *shape = pick(_SHAPES)
    scales = pick(_SCALES[len(shape)])
    *pictures, kernels = zip(*(_sample(shape, scales) for _ in range(count)), strict=True)
    x, y, known = map(torch.cat, pictures)
    size = [max(lengths) for lengths in zip(*(kernel.shape[2:] for kernel in kernels), strict=True)]
    kernel = torch.cat([_padded(kernel, size) for kernel in kernels])
    return Counted(x, y, known, kernel, scales, estimate_camera(y, known, kernel, scales))


def _sample(shape: list[int], scales: Size) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    psf = random_psf(scales, [min(n - 1, 25) for n in shape])
    taps = psf.shape
    for dim, scale in enumerate(scales):
        if scale % 2 == 0:  # its middle lies between two pixels
            psf = F.pad(psf.movedim(dim, -1), (1, 1)).unfold(-1, 2, 1).mean(-1).movedim(-1, dim)
    is_scan = happens(0.13)  # such as CT and MRI, which count no photons
    x = random_scene(shape, is_dense=is_scan and happens(0.6))[None, None]
    true_psf = psf ** between(0.9, 1.1) if happens(0.06) else psf  # no measured one is exact
    op = BlurDownsample(true_psf / true_psf.sum(), scales, offset=[(s - 1) // 2 for s in scales])
    x = x / op(x).max().clamp_min(1e-6)
    x = x + happens(0.7) * between(1e-3, 1) * glow(shape)
    peak = between(8, 4e4)
    y = op(x).clamp_min(0)
    y = (
        y + between(3e-4, 0.1) * happens(0.9) * torch.randn_like(y)
        if is_scan
        else _recorded(y * peak, peak) / peak
    )

    known = torch.ones_like(y, dtype=torch.bool)
    for dim, (k, scale) in enumerate(zip(taps, scales, strict=True), -len(scales)):
        if happens(0.5 if dim == -3 else 0.2):
            n = y.shape[dim]
            most = n - max(n // 4, 4) if dim == -3 and happens(0.4) else n // 2
            margin = min(math.ceil((k - 1) / scale), most)
            inside = torch.arange(n).clamp(margin // 2, n - 1 - (margin + 1) // 2)
            y, known = y.index_select(dim, inside), known & along(inside == torch.arange(n), dim)
    if happens(0.04):
        known = known & (torch.rand_like(y) > between(1e-3, 0.02))
    return x, y, known, psf[None, None] / psf.sum()


def _padded(kernel: Tensor, size: list[int]) -> Tensor:
    margins = [(n - k) // 2 for n, k in zip(size, kernel.shape[2:], strict=True)]
    return F.pad(kernel, [margin for margin in reversed(margins) for _ in range(2)])


def _recorded(photons: Tensor, peak: float) -> Tensor:
    y = torch.poisson(photons) + happens(0.55) * between(0.5, 8) * min(peak / 40, 1) * torch.randn_like(
        photons
    )
    gain = pick((1, between(0.3, 10)))
    y = (y * gain).round() / gain
    return y.clamp_min(0) if uniform() < 0.15 else y
