"""Frames whose every sample has its own place: a blur, and then `Sampling`."""

import copy
import math
from functools import cache, partial

import torch
from torch import Tensor

from fsr_torch._tensors import Size
from fsr_torch.core.fourier import filter_spectra
from fsr_torch.core.matrices.base import MatrixWithProducts
from fsr_torch.core.products.channels import MixedChannels
from fsr_torch.core.products.sampling import Sampling


class Warp(MatrixWithProducts):
    """√confidence times the blurred picture at `places`, (2, h, w), for one periodic picture of `size`.

    Args:
        kernel: (C|1, kh, kw). The middle of its array is what lies at a place.
        colours: For a mosaic, which of three channels each sample shows, (h, w). y then has one channel.
        start: A rough estimate of x, for solves that have no prior.
    """

    wraps = True

    def __init__(
        self,
        kernel: Tensor,
        places: Tensor,
        confidence: Tensor,
        size: Size,
        colours: Tensor | None,
        start: Tensor,
    ) -> None:
        to_middle = places.new_tensor([(k - 1) / 2 - k // 2 for k in kernel.shape[1:]]).view(2, 1, 1)
        self.size = size
        self.low = tuple(places.shape[1:])
        self.start = start
        self.sampling = Sampling(places + to_middle, size, colours)
        confidence = confidence * self.sampling.inside
        self.root = confidence.sqrt()
        self.normal_stencil = cache(partial(self.sampling.normal_stencil, confidence))
        # The spline that reads the samples smooths too, so the blur leaves that much out.
        self.spectrum = filter_spectra(kernel, size) / _spline_spectrum(size, kernel)

        self.mixes_channels = colours is not None
        self.outputs = None if colours is None else 1
        totals = (
            [confidence.sum()] if colours is None else [(confidence * (colours == c)).sum() for c in range(3)]
        )
        self.density = torch.stack(totals).view(-1, 1, 1) / math.prod(size)
        """The confidence for each pixel of each channel, in the mean."""
        self._basis: MixedChannels | None = None

    def in_basis(self, basis: Tensor) -> "Warp":
        """A mosaic with one kernel, for x's coefficients in the columns of an orthogonal matrix."""
        other = copy.copy(self)
        other._basis = MixedChannels(basis[None])
        other.start = other._basis.adjoint(self.start)
        other.density = (basis.square() * self.density[:, 0]).sum(0).view(-1, 1, 1)
        return other

    def to_colours(self, x: Tensor) -> Tensor:
        """(1, C, H, W) to (C, H, W), in the channels that the samples show."""
        return (x if self._basis is None else self._basis.apply(x))[0]

    def from_colours(self, z: Tensor) -> Tensor:
        """The adjoint of that."""
        return z[None] if self._basis is None else self._basis.adjoint(z[None])

    def blurred(self, x: Tensor) -> Tensor:
        """What `sampling` reads."""
        return self.to_colours(torch.fft.irfft2(torch.fft.rfft2(x) * self.spectrum, self.size))

    def apply(self, x: Tensor) -> Tensor:
        return self.sampling.read(self.blurred(x)).mul_(self.root)[None]

    def spread(self, w: Tensor) -> Tensor:
        """Aᵀ w, but for the blur."""
        return self.from_colours(self.sampling.spread(w[0] * self.root))

    def adjoint(self, w: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(self.spread(w)) * self.spectrum.conj_physical(), self.size)


def _spline_spectrum(size: Size, like: Tensor) -> Tensor:
    """That of the quadratic B-spline's samples 1/8, 3/4 and 1/8, in the order of `rfft2`."""
    angles = [torch.arange(n, dtype=like.dtype, device=like.device) * (2 * math.pi / n) for n in size]
    down, across = (0.75 + angle.cos() / 4 for angle in angles)
    return down[:, None] * across[: size[1] // 2 + 1]
