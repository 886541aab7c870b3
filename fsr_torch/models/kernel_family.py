"""The kernels that the estimator can name, from a few numbers that do not depend on the scale."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from fsr_torch.core.constants import upload
from fsr_torch.core.tables import FILTERS
from fsr_torch.support.tensors import along

NUMBERS = 9
"""The width, stretch and shear, the share of the bicubic filter, four weights, and the steepness."""
_WIDTHS = (0.3, 0.6, 2.0, 5.0)
"""The variances of further Gaussians, over the main one's. Their weights shape the shoulder and the tail."""


def kernel_size(scale: int) -> int:
    """Eleven small pixels or more, with the scale's parity so that the middle lies on a small pixel's."""
    return max(11 * scale, 17)


def kernels_from(numbers: Tensor, scales: Sequence[int]) -> Tensor:
    """(B, 1, kh, kw): a sum of Gaussians of one shape, convolved with some share of the bicubic filter.

    Their spectra can be flatter on top and steeper at the side, as a camera's sharpening makes them.
    """
    down, right = frequencies(scales, numbers)
    width, stretch, shear, share, *weights, steep = (6 * (numbers / 6).tanh())[:, :, None, None].unbind(1)
    # The covariance is the exponential of a symmetric matrix, so that no direction is favoured.
    length = (stretch.square() + shear.square() + 1e-8).sqrt()
    skew = stretch * (down.square() - right.square()) + shear * 2 * down * right
    form = (width - 1.5).exp() * (
        length.cosh() * (down.square() + right.square()) + length.sinh() / length * skew
    )
    exponent = -((2 * math.pi**2 * form.clamp_min(0) + 1e-6) ** (steep / 6).exp())
    main = exponent.exp()
    others = (weight / 4 * ((n * exponent).exp() - main) for weight, n in zip(weights, _WIDTHS, strict=True))
    bicubic = response(filter_kernel("bicubic", scales, numbers))
    spectrum = sum(others, main) * (1 + (share / 2 + 0.3) * (bicubic - 1))
    return kernel_of(spectrum)[:, None]


def kernel_of(spectrum: Tensor) -> Tensor:
    """The inverse of `response`, with a sum of 1."""
    kernel = torch.fft.ifft2(spectrum * _phases(spectrum.shape[-2:], spectrum)).real
    return kernel / kernel.sum((-2, -1), keepdim=True)


def trimmed(kernel: Tensor, share: float = 0) -> Tensor:
    """Without a rim that holds up to that share on each axis, and would only widen margins."""
    total = kernel.sum((-2, -1), keepdim=True)
    for dim in (-2, -1):
        mass = kernel.abs().sum(-3 - dim).reshape(-1, kernel.shape[dim]).amax(0).cpu()
        spare = int(((mass + mass.flip(0)).cumsum(0)[: (len(mass) - 1) // 2] <= share).sum())
        kernel = kernel.narrow(dim, spare, len(mass) - 2 * spare)
    return kernel * (total / kernel.sum((-2, -1), keepdim=True)) if share else kernel


def filter_kernel(name: str, scales: Sequence[int], x: Tensor) -> Tensor:
    """A filter of `Resize` as a kernel with an axis for each scale, and x's dtype and device."""
    radius, shape = FILTERS[name]
    at = [(np.arange(kernel_size(s)) - (kernel_size(s) - 1) / 2) / s for s in scales]
    kernel = reduce(np.multiply.outer, [shape(t) * (abs(t) <= radius) for t in at])
    return upload(kernel / kernel.sum(), x.dtype, x.device)


def frequencies(scales: Sequence[int], x: Tensor) -> list[Tensor]:
    """Those of `response`, down and across, in cycles for each small pixel."""
    cycles = [torch.fft.fftfreq(kernel_size(s), 1 / s, dtype=x.dtype, device=x.device) for s in scales]
    return [along(cycles[0], -2), cycles[1]]


def response(kernel: Tensor) -> Tensor:
    """The spectrum of its symmetric part."""
    return (torch.fft.fft2(kernel) * _phases(kernel.shape[-2:], kernel).conj_physical()).real


def _phases(size: Sequence[int], x: Tensor) -> Tensor:
    """Of a shift to the middle of the array."""
    rows, columns = (torch.fft.fftfreq(n, dtype=x.dtype, device=x.device) * (n - 1) for n in size)
    angle = -math.pi * (rows[:, None] + columns)
    return torch.complex(angle.cos(), angle.sin())
