"""The Gram matrix of a blur that wraps around, and its use as a preconditioner for other borders."""

from collections.abc import Callable

import torch
from torch import Tensor

from fsr_torch._tensors import fit, fold
from fsr_torch.core.fourier import Fourier, Spectrum, scaled
from fsr_torch.core.geometry import Axes, Axis, canvas, smooth_length
from fsr_torch.core.grams.base import Gram
from fsr_torch.core.products import native
from fsr_torch.core.products.base import Products
from fsr_torch.core.products.portable import Polyphase

Filter = Callable[[Tensor, Tensor, bool], Tensor]
"""Multiplies or divides by A Aᵀ + μ."""


class Circulant(Gram):
    """Diagonal under the low-resolution Fourier transform."""

    exact = True

    def __init__(self, products: Products, filter: Filter) -> None:
        super().__init__(products)
        self._filter = filter

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        return self._filter(w, mu, False)

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return self._filter(r, mu, True)


class NearlyCirculant(Gram):
    """With borders, it differs from a corner of the canvas's circulant matrix only near them."""

    def __init__(self, products: Products, filter: Filter, axes: Axes) -> None:
        super().__init__(products)
        self._filter, self._valid = filter, axes[0].padding == "valid"
        self._low, self._canvas = [a.outputs for a in axes], [a.outputs for a in canvas(axes)]

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        return self._corner(w, mu, False) if self._valid else super().multiply(w, mu)

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return self._corner(r, mu, True)

    def _corner(self, x: Tensor, mu: Tensor, divide: bool) -> Tensor:
        return fit(self._filter(fit(x, self._canvas), mu, divide), self._low)


class PortableFilter:
    """A spectrum stays one, and samples come back as samples."""

    def __init__(self, values: Tensor, fourier: Fourier) -> None:
        self._values, self._fourier = values, fourier

    def __call__(self, x: Spectrum, mu: Tensor, divide: bool) -> Spectrum:
        if x.is_complex():
            return scaled(x, self._values + mu, divide)
        return self._fourier.back(self(self._fourier.forth(x), mu, divide))


def cpu_filter(stencil: Tensor, axes: Axes) -> Filter:
    """For a periodic blur of float32 images."""
    size = tuple(axis.outputs for axis in axes)
    if all(smooth_length(n, native.LARGEST_FACTOR) == n for n in size):
        return native.Circulant(_eigenvalues(stencil.mT, axes[::-1]), size)
    return PortableFilter(_eigenvalues(stencil, axes), Fourier(size, stencil))


def _eigenvalues(stencil: Tensor, axes: Axes) -> Tensor:
    """From A Aᵀ's own stencil, which takes one large FFT and not one for each phase, but needs float64."""
    lags = [min(-(-axis.taps // axis.scale) * 2 - 1, axis.outputs) for axis in axes]
    small = tuple(
        Axis(m * a.scale, m, a.taps, a.scale, 0, "circular") for a, m in zip(axes, lags, strict=True)
    )
    values = Polyphase(stencil.double(), small).eigenvalues()
    if lags != (size := [axis.outputs for axis in axes]):
        taps = torch.fft.fftshift(torch.fft.irfft2(values, lags), (2, 3))
        values = torch.fft.rfft2(fold(taps, size, [-(m // 2) for m in lags])).real
    return values.float().clamp_min_(0)
