"""The Gram matrix of a blur that wraps around, and its use as a preconditioner for other borders."""

import math
from collections.abc import Callable
from ctypes import CDLL
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch._tensors import fit, fold
from fsr_torch.core.fourier import Fourier, Spectrum, scaled
from fsr_torch.core.geometry import Axes, Axis
from fsr_torch.core.matrices.base import Gram
from fsr_torch.core.products.base import Products
from fsr_torch.core.products.native import NativeBlur
from fsr_torch.core.products.portable import Polyphase
from fsr_torch.native import fourier as native_fourier

Filter = Callable[[Tensor, Tensor, bool], Tensor]
"""Multiplies or divides by a circulant A Aᵀ + μ.

A smaller picture is extended with zeros, and cropped again.
"""
_MOST_IN_STRIPS = 0.8
"""Past this share of the picture, the strips along the borders cost more than the blur's own products."""


class Circulant(Gram):
    """Diagonal under the low-resolution Fourier transform."""

    exact = True

    def __init__(
        self, products: Products, filter: Filter, whole: native_fourier.Deconvolution | None = None
    ) -> None:
        super().__init__(products)
        self._filter = filter
        if whole is not None:
            self.closed_form = whole
        elif isinstance(products, NativeBlur) and isinstance(filter, native_fourier.Circulant):
            self.closed_form = products.closed_form(filter)

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        return self._filter(w, mu, False)

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return self._filter(r, mu, True)


class _Strip(NamedTuple):
    """Both ends of an axis, with the middle cut out."""

    dim: int
    reach: int
    gram: Gram


def _strip(axes: Axes, i: int, reach: int, products_for: Callable[[Axes], Products]) -> _Strip:
    cut = axes[i].outputs - 4 * reach
    ends = axes[i]._replace(size=axes[i].size - cut * axes[i].scale, outputs=4 * reach)
    return _Strip(2 + i, reach, Gram(products_for((*axes[:i], ends, *axes[i + 1 :]))))


class NearlyCirculant(Gram):
    """With borders, it differs from a corner of the canvas's circulant matrix only near them.

    `products_for` builds the same blur for a smaller picture, where a few small calls beat a large one.
    """

    def __init__(
        self, products: Products, filter: Filter, axes: Axes, products_for: Callable[[Axes], Products] | None
    ) -> None:
        super().__init__(products)
        self._filter = filter
        self._strips: list[_Strip] | None = None
        """What corrects the circulant product. None if that would not pay."""
        # The border alters the outputs within `reach` of it, which depend on those within twice that.
        # An even kernel looks as far past one border as the next odd one does.
        reaches = [math.ceil((axis.taps | 1) / axis.scale) for axis in axes]
        share = sum(4 * reach / axis.outputs for reach, axis in zip(reaches, axes, strict=True))
        if axes[0].padding == "valid":  # which is that corner exactly
            self._strips = []
        elif products_for is not None and share < _MOST_IN_STRIPS:
            self._strips = [_strip(axes, i, reach, products_for) for i, reach in enumerate(reaches)]

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        if self._strips is None:
            return super().multiply(w, mu)
        image = self._filter(w, mu, False)
        for dim, n, gram in self._strips:
            ends = gram.multiply(torch.cat([w.narrow(dim, 0, 2 * n), w.narrow(dim, -2 * n, 2 * n)], dim), mu)
            for start in (0, -n):
                image.narrow(dim, start, n).copy_(ends.narrow(dim, start, n))
        return image

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return self._filter(r, mu, True)


class PortableFilter:
    """A spectrum stays one, and samples come back as samples."""

    def __init__(self, values: Tensor, fourier: Fourier) -> None:
        self._values = values
        self._fourier = fourier

    def __call__(self, x: Spectrum, mu: Tensor, divide: bool) -> Spectrum:
        if x.is_complex():
            # In an exported loop, only this tells the tracer that μ's other axes are 1.
            return scaled(x, self._values + mu.view(*mu.shape[:2], *[1] * (mu.ndim - 2)), divide)
        spectrum = self._fourier.forth(fit(x, self._fourier.size))
        return fit(self._fourier.back(self(spectrum, mu, divide)), x.shape[2:])


def cpu_filter(library: CDLL, stencil: Tensor, axes: Axes) -> Filter:
    """For a periodic blur of float32 images."""
    size = tuple(axis.outputs for axis in axes)
    if native_fourier.can_transform(size):
        return native_fourier.Circulant(library, _eigenvalues(stencil.mT, axes[::-1]), size)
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
