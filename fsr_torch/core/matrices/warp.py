"""Frames whose every sample has its own place: a blur, and then `Sampling`."""

import math
from functools import cached_property

import torch
from torch import Tensor

from fsr_torch._tensors import Size
from fsr_torch.core.fourier import filter_spectra
from fsr_torch.core.matrices.base import MatrixWithProducts
from fsr_torch.core.products.sampling import Sampling


class Warp(MatrixWithProducts):
    """√confidence times the blurred picture at `places`, (2, h, w), for one periodic picture of `size`.

    `kernel` is (C|1, kh, kw), and the middle of its array is what lies at a place.
    """

    wraps = True
    start: Tensor | None = None
    """A rough estimate of x, for solves that have no prior."""

    def __init__(self, kernel: Tensor, places: Tensor, confidence: Tensor, size: Size) -> None:
        to_middle = places.new_tensor([(k - 1) / 2 - k // 2 for k in kernel.shape[1:]]).view(2, 1, 1)
        self.size = size
        self.low = tuple(places.shape[1:])
        self.sampling = Sampling(places + to_middle, size)
        self.confidence = confidence * self.sampling.inside
        self.root = self.confidence.sqrt()
        # The spline that reads the samples smooths too, so the blur leaves that much out.
        self.spectrum = filter_spectra(kernel, size) / _spline_spectrum(size, kernel)

    def blurred(self, x: Tensor) -> Tensor:
        """What `sampling` reads."""
        return torch.fft.irfft2(torch.fft.rfft2(x[0]) * self.spectrum, self.size)

    def apply(self, x: Tensor) -> Tensor:
        return self.sampling.read(self.blurred(x)).mul_(self.root)[None]

    def adjoint(self, w: Tensor) -> Tensor:
        spread = torch.fft.rfft2(self.sampling.spread(w[0] * self.root))
        return torch.fft.irfft2(spread * self.spectrum.conj_physical(), self.size)[None]

    @cached_property
    def normal_stencil(self) -> Tensor:
        return self.sampling.normal_stencil(self.confidence)


def _spline_spectrum(size: Size, like: Tensor) -> Tensor:
    """That of the quadratic B-spline's samples 1/8, 3/4 and 1/8, in the order of `rfft2`."""
    angles = [torch.arange(n, dtype=like.dtype, device=like.device) * (2 * math.pi / n) for n in size]
    down, across = (0.75 + angle.cos() / 4 for angle in angles)
    return down[:, None] * across[: size[1] // 2 + 1]
