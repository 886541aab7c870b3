"""Frames whose every sample has its own place: a blur, and then `Sampling`."""

import copy
import math
from functools import cache, partial

import torch
from torch import Tensor

from fsr_torch.core.fourier import filter_spectra, power
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.channels import mix
from fsr_torch.core.matrices.sampling import Sampling, apply_stencil
from fsr_torch.core.matrices.structure import Absorbs, Basis, Estimated, Rebased, Rebases
from fsr_torch.support.tensors import Size


class Warp(Absorbs, Rebases):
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
        self.weights = confidence.sqrt()
        """The factor of each sample."""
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
        self._basis: Tensor | None = None

    def absorb(self, inner: Matrix) -> Matrix | None:
        """A mosaic with one kernel takes in an orthogonal change of x's channels, which commutes with it."""
        factors = inner.factors()
        if factors is None or factors.mix is None or not self.mixes_channels:
            return None
        other = copy.copy(self)
        other._basis = basis = factors.mix
        other.start = mix(basis.mT, self.start)
        other.density = (basis[0].square() * self.density[:, 0]).sum(0).view(-1, 1, 1)
        return other

    def blurred(self, x: Tensor) -> Tensor:
        """What `sampling` reads, (C, H, W)."""
        return self.to_colours(torch.fft.irfft2(torch.fft.rfft2(x) * self.spectrum, self.size))

    def apply(self, x: Tensor) -> Tensor:
        return self.read(self.blurred(x))

    def adjoint(self, w: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(self.spread(w)) * self.spectrum.conj_physical(), self.size)

    def read(self, z: Tensor) -> Tensor:
        """A x, from the blurred picture."""
        return self.sampling.read(z).mul_(self.weights)[None]

    def spread(self, w: Tensor) -> Tensor:
        """Aᵀ w, but for the blur."""
        return self.from_colours(self.sampling.spread(w[0] * self.weights))

    def to_colours(self, x: Tensor) -> Tensor:
        """(1, C, H, W) to (C, H, W), in the channels that the samples show."""
        return (x if self._basis is None else mix(self._basis, x))[0]

    def from_colours(self, z: Tensor) -> Tensor:
        """The adjoint of `to_colours`."""
        return z[None] if self._basis is None else mix(self._basis.mT, z[None])

    def rebased(self, periodic: bool) -> Rebased | None:
        if not periodic:
            return None
        a = _OfSpectrum(self)
        return Rebased(a, tuple(a.start.shape[2:]), Basis(a.coefficients, a.picture), None, a.arranged)


class _OfSpectrum(Estimated):
    """A `Warp` of x's Fourier coefficients, where a step of a solve costs the same for any number of frames.

    The coefficients are the real and imaginary parts of `rfft2`, side by side. Each is scaled by the root of
    the number of frequencies that it stands for, so that they have x's norm.
    """

    steps, tolerance = 60, 0.006

    def __init__(self, warp: Warp) -> None:
        self._warp = warp
        self.low = warp.low
        self.outputs = warp.outputs
        self.mixes_channels = warp.mixes_channels
        column = torch.arange(warp.size[1] // 2 + 1, device=warp.start.device)
        self._counts = (1 + (2 * column % warp.size[1] != 0).to(warp.start.dtype)).sqrt()
        self._blur = warp.spectrum / self._counts
        self._blur_back = warp.spectrum.conj_physical() * self._counts
        self.start = self.coefficients(warp.start)

    def coefficients(self, x: Tensor) -> Tensor:
        return self._analyse(x, self._counts)

    def picture(self, u: Tensor) -> Tensor:
        return self._synthesise(u, 1 / self._counts)

    def arranged(self, values: Tensor) -> Tensor:
        """One value for each frequency, for both parts of its coefficient."""
        return values[..., : len(self._counts)].repeat_interleave(2, -1)

    def apply(self, x: Tensor) -> Tensor:
        return self._warp.read(self._warp.to_colours(self._synthesise(x, self._blur)))

    def adjoint(self, w: Tensor) -> Tensor:
        return self._analyse(self._warp.spread(w), self._blur_back)

    def normal(self, x: Tensor) -> Tensor:
        warp = self._warp
        z = apply_stencil(warp.normal_stencil(), warp.to_colours(self._synthesise(x, self._blur)))
        return self._analyse(warp.from_colours(z), self._blur_back)

    def normal_diagonal(self) -> Tensor:
        return self.arranged(self._warp.density * power(self._warp.spectrum))[None]

    def _analyse(self, x: Tensor, gains: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(x, norm="ortho").mul_(gains)
        return torch.view_as_real(spectrum.contiguous()).flatten(-2)

    def _synthesise(self, u: Tensor, gains: Tensor) -> Tensor:
        spectrum = torch.view_as_complex(u.unflatten(-1, (-1, 2)))
        return torch.fft.irfft2(spectrum * gains, self._warp.size, norm="ortho")


def _spline_spectrum(size: Size, like: Tensor) -> Tensor:
    """That of the quadratic B-spline's samples 1/8, 3/4 and 1/8, in the order of `rfft2`."""
    angles = [torch.arange(n, dtype=like.dtype, device=like.device) * (2 * math.pi / n) for n in size]
    down, across = (0.75 + angle.cos() / 4 for angle in angles)
    return down[:, None] * across[: size[1] // 2 + 1]
