"""The kernels that the estimator can name, from a few numbers that do not depend on the scale."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch._tensors import along
from fsr_torch.core.constants import upload
from fsr_torch.core.tables import FILTERS

NUMBERS = 8
_WIDTHS = (0.3, 0.6, 2.0, 5.0)
"""The variances of further Gaussians, over the main one's. Their weights shape the shoulder and the tail."""


def kernel_size(scale: int) -> int:
    """Nine small pixels or more, with the scale's parity so that the middle lies on a small pixel's."""
    return max(9 * scale, 18 - scale % 2)


def kernels_from(numbers: Tensor, scales: Sequence[int]) -> Tensor:
    """(B, 1, kh, kw): a sum of Gaussians of one shape, convolved with some share of the bicubic filter."""
    size, (down, right) = [kernel_size(s) for s in scales], frequencies(scales, numbers)
    width, stretch, shear, share, *weights = (6 * (numbers / 6).tanh())[:, :, None, None].unbind(1)
    # The covariance is the exponential of a symmetric matrix, so that no direction is favoured.
    length = (stretch.square() + shear.square() + 1e-8).sqrt()
    skew = stretch * (down.square() - right.square()) + shear * 2 * down * right
    form = (width - 1.5).exp() * (
        length.cosh() * (down.square() + right.square()) + length.sinh() / length * skew
    )
    exponent = -2 * math.pi**2 * form.clamp_min(0)
    main = exponent.exp()
    others = (weight / 4 * ((n * exponent).exp() - main) for weight, n in zip(weights, _WIDTHS, strict=True))
    bicubic = response(filter_kernel("bicubic", scales, numbers))
    spectrum = sum(others, main) * (1 + (share / 2 + 0.3) * (bicubic - 1))
    kernel = torch.fft.ifft2(spectrum * _phases(size, numbers)).real
    return (kernel / kernel.sum((1, 2), keepdim=True))[:, None]


def filter_kernel(name: str, scales: Sequence[int], x: Tensor) -> Tensor:
    """A filter of `Resize` as a kernel, (kh, kw), with x's dtype and device."""
    radius, shape = FILTERS[name]
    at = [
        (torch.arange(n := kernel_size(s), device="cpu").double().numpy() - (n - 1) / 2) / s for s in scales
    ]
    rows, columns = (shape(t) * (abs(t) <= radius) for t in at)
    return upload(rows[:, None] * columns / (rows.sum() * columns.sum()), x.dtype, x.device)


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
