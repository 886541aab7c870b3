"""The transforms whose TᵀT the Fourier or the cosine transform makes diagonal: differences, and filters.

Their bands lie one below the other in y, as frames do.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.core.fourier import filter_spectra, power
from fsr_torch.core.geometry import Layout
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import ElementaryMatrix, Period
from fsr_torch.core.matrices.structure import HasSpectrum, Spectrum
from fsr_torch.support.tensors import Size, along, spatial, wrap

Spacing = tuple[float, ...]
_ANCHOR = 1e-5
"""Far above ε, so that what only the penalty holds has derivatives, and yet it pulls no picture to 0."""


class Differences(ElementaryMatrix, HasSpectrum):
    """x[i + 1] − x[i] along each axis, over its spacing. If `anchored`, a last band holds a little of x.

    The layout's options are the spacings, each as a numerator and a power of 2.
    """

    same_for_channels = True

    def __init__(self, size: Size, wraps: bool, anchored: bool, spacing: Spacing, like: Tensor) -> None:
        self._spacing = spacing
        self._size = size
        self._anchored = anchored
        self._like = like.new_empty(0)
        self.wraps = self.is_periodic = wraps
        self.frames = len(size) + anchored
        self.low = (self.frames * size[0], *size[1:])

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "Differences":
        spacing = tuple(map(math.ldexp, layout.options[::2], layout.options[1::2]))
        anchored = layout.frames > len(layout.grids)
        return Differences(layout.high, layout.padding == "circular", anchored, spacing, x)

    @staticmethod
    def options(spacing: Spacing) -> tuple[int, ...]:
        parts = [math.frexp(length) for length in spacing]
        return tuple([n for fraction, power in parts for n in (int(fraction * 2**53), power - 53)])

    def apply(self, x: Tensor) -> Tensor:
        bands = differences(x, self.wraps, self._spacing).flatten(2, 3)
        return torch.cat([bands, math.sqrt(_ANCHOR) * x], 2) if self._anchored else bands

    def adjoint(self, w: Tensor) -> Tensor:
        bands = w.unflatten(2, (self.frames, -1))
        x = transposed_differences(bands[:, :, : len(self._size)], self.wraps, self._spacing)
        return x.add_(bands[:, :, -1], alpha=math.sqrt(_ANCHOR)) if self._anchored else x

    @property
    def period(self) -> Period:
        ones = (1,) * len(self._size)
        return Period.pixelwise(ones)._replace(radius=ones)

    def circulant(self, size: Size, like: Tensor) -> "Differences":
        return Differences(size, True, self._anchored, self._spacing, like)

    def normal_spectrum(self) -> Spectrum:
        like = self._like
        values = like.new_full((1,) * (2 + len(self._size)), _ANCHOR * self._anchored)
        for dim, n in enumerate(self._size, -len(self._size)):
            k = torch.arange(n, dtype=like.dtype, device=like.device)
            cycles = torch.minimum(k, n - k) / n if self.wraps else k / (2 * n)
            values = values + along((2 / self._spacing[dim] * torch.sin(math.pi * cycles)).square(), dim)
        return Spectrum(values, self.wraps, self._spacing)


def differences(x: Tensor, wraps: bool, spacing: Spacing) -> Tensor:
    """(B, C, axis, …), written straight into the result: a third of the passes of `roll` and `stack`."""
    out = x.new_empty(*x.shape[:2], x.ndim - 2, *x.shape[2:])
    for dim, band in enumerate(out.unbind(2), 2):
        n = x.shape[dim] - 1
        torch.sub(x.narrow(dim, 1, n), x.narrow(dim, 0, n), out=band.narrow(dim, 0, n))
        band.select(dim, n).copy_(x.select(dim, 0) - x.select(dim, n) if wraps else x.new_zeros(()))
        if spacing[dim - 2] != 1:
            band.div_(spacing[dim - 2])
    return out


def transposed_differences(v: Tensor, wraps: bool, spacing: Spacing) -> Tensor:
    """The adjoint of `differences`."""
    out = v.new_zeros(*v.shape[:2], *v.shape[3:])
    for dim, band in enumerate(v.unbind(2), 2):
        n = band.shape[dim] - 1
        band = band if spacing[dim - 2] == 1 else band / spacing[dim - 2]
        out.narrow(dim, 1, n).add_(band.narrow(dim, 0, n))
        if wraps:
            out.sub_(band).select(dim, 0).add_(band.select(dim, n))
        else:
            out.narrow(dim, 0, n).sub_(band.narrow(dim, 0, n))
    return out


class Filters(ElementaryMatrix, HasSpectrum):
    """Circular convolutions with `filters`, (F, …), each about index `k // 2`."""

    same_for_channels = wraps = is_periodic = True

    def __init__(self, filters: Tensor, size: Size) -> None:
        self._filters = filters
        self._size = size
        self.frames = len(filters)
        self.low = (self.frames * size[0], *size[1:])

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "Filters":
        return Filters(tensors[0].to(x.dtype, copy=True), layout.high)

    def apply(self, x: Tensor) -> Tensor:
        return filtered(x, filter_spectra(self._filters, self._size)).flatten(2, 3)

    def adjoint(self, w: Tensor) -> Tensor:
        return transposed_filtered(self._bands(w), filter_spectra(self._filters, self._size))

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        dims = tuple(range(-len(self._size), 0))
        terms = (
            torch.fft.rfftn(self._bands(w), dim=dims)
            * torch.fft.rfftn(x, dim=dims).conj_physical()[:, :, None]
        )
        correlation = torch.fft.irfftn(terms.sum((0, 1)), self._size, dims)
        for dim, taps in enumerate(self._filters.shape[1:], 1):
            correlation = wrap(correlation, dim, -(taps // 2), taps - taps // 2)
        return correlation

    @property
    def period(self) -> Period:
        radius = tuple([taps // 2 for taps in self._filters.shape[1:]])
        return Period.pixelwise((1,) * len(self._size))._replace(radius=radius)

    def circulant(self, size: Size, like: Tensor) -> "Filters":
        return Filters(moved(self._filters, like), size)

    def normal_spectrum(self) -> Spectrum:
        energy = power(filter_spectra(self._filters, self._size, whole=True)).sum(0)
        return Spectrum(energy[None, None], periodic=True)

    def _bands(self, w: Tensor) -> Tensor:
        return w.unflatten(2, (self.frames, -1))


def filtered(x: Tensor, spectra: Tensor) -> Tensor:
    """(B, C, F, …): x through each of the filters that have these `filter_spectra`."""
    bands = torch.fft.rfftn(x, dim=spatial(x))[:, :, None] * spectra
    return torch.fft.irfftn(bands, x.shape[2:], tuple(range(3, x.ndim + 1)))


def transposed_filtered(v: Tensor, spectra: Tensor) -> Tensor:
    """The adjoint of `filtered`."""
    dims = tuple(range(3 - v.ndim, 0))
    total = (torch.fft.rfftn(v, dim=dims) * spectra.conj_physical()).sum(2)
    return torch.fft.irfftn(total, v.shape[3:], dims)
