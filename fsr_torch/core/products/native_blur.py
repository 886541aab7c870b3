"""A blur's products in C++, for float32 images on the CPU."""

import math
from collections.abc import Callable
from ctypes import CDLL
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.geometry import BORDERS, Axes, canvas
from fsr_torch.core.products.blur import BlurProducts, BoundSolve, ClosedForm
from fsr_torch.core.products.fourier_blur import fourier_blur
from fsr_torch.native.fourier import Circulant, NativeSolve, can_transform, deconvolution, planes
from fsr_torch.native.library import NativePlan, call, check_shape
from fsr_torch.support.cache import lazy
from fsr_torch.support.tensors import Size, fold

_MOST_DIRECT = 300
"""Past this many multiplications for each sample of x, torch's FFTs beat direct taps."""
_MOST_DIRECT_AT_SCALE_1 = 16
"""Past this many, one more native FFT is faster than the two convolutions of a solve."""
_MOST_IN_STRIPS = 0.8
"""Past this share of the picture, the strips along the borders cost more than the blur's own products."""


class _Strip(NamedTuple):
    """The same blur on both ends of an axis, with the middle cut out."""

    dim: int
    reach: int
    """How many outputs the border alters. They depend on twice as many."""
    blur: "_Taps"


class NativeBlur(BlurProducts):
    """Takes each product by direct taps or by FFTs, whichever is faster."""

    def __init__(self, library: CDLL, stencil: Tensor, axes: Axes) -> None:
        self._library = library
        self._stencil = stencil
        self._axes = axes
        self._taps = _Taps(library, stencil, axes)
        self._products: _Taps | BlurProducts = (
            self._taps if self._taps.multiplications <= _MOST_DIRECT else fourier_blur(stencil, axes)
        )
        self._is_periodic = axes[0].periodic and axes[1].periodic

    def apply(self, x: Tensor) -> Tensor:
        return self._products.apply(x)

    def adjoint(self, w: Tensor) -> Tensor:
        return self._products.adjoint(w)

    def residual(self, y: Tensor | None, x: Tensor) -> Tensor:
        return self._products.residual(y, x)

    def add_adjoint(self, x: Tensor, w: Tensor) -> Tensor:
        return self._products.add_adjoint(x, w)

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        return self._products.gradient(w, x)

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        """With borders, A Aᵀ differs from a corner of a circulant matrix only near them."""
        if not self._strips:
            return super().gram(w, mu)
        image = self._circulant(w, mu, False)
        for dim, reach, blur in self._strips:
            ends = torch.cat([w.narrow(dim, 0, 2 * reach), w.narrow(dim, -2 * reach, 2 * reach)], dim)
            ends = torch.addcmul(blur.apply(blur.adjoint(ends)), ends, mu)
            for start in (0, -reach):
                image.narrow(dim, start, reach).copy_(ends.narrow(dim, start, reach))
        return image

    def circulant_gram(self, w: Tensor, mu: Tensor, divide: bool) -> Tensor:
        return self._circulant(w, mu, divide)

    def closed_form(self) -> ClosedForm | None:
        if self._whole_solve is not None or isinstance(self._products, _Taps):
            return self._whole_solve
        return self._products.closed_form()

    def bound_solve(self, prior: Tensor) -> BoundSolve | None:
        return None if self._whole_solve is None else self._whole_solve.bind(prior)

    @lazy
    def _whole_solve(self) -> NativeSolve | None:
        """The closed form as one native call."""
        taps = self._taps
        if not self._is_periodic or not can_transform(taps.low):
            return None
        if taps.scales == (1, 1) and taps.multiplications > _MOST_DIRECT_AT_SCALE_1:
            folded = fold(self._stencil, taps.low, [axis.start for axis in self._axes])
            return deconvolution(self._library, folded)
        gram = self._circulant
        return taps.whole_solve(gram) if self._products is taps and isinstance(gram, Circulant) else None

    @lazy
    def _circulant(self) -> Callable[[Tensor, Tensor, bool], Tensor]:
        size = self._taps.low if self._is_periodic else tuple([axis.outputs for axis in canvas(self._axes)])
        if can_transform(size):
            return Circulant(self._library, self._stencil, self._taps.scales, size)
        if isinstance(self._products, _Taps):
            return fourier_blur(self._stencil, self._axes).circulant_gram
        return self._products.circulant_gram

    @lazy
    def _strips(self) -> list[_Strip]:
        """The strips that correct the circulant product, or none if they would not pay."""
        axes = self._axes
        # An even kernel looks as far past one border as the next odd one does.
        reaches = [math.ceil((axis.taps | 1) / axis.scale) for axis in axes]
        share = sum(4 * reach / axis.outputs for reach, axis in zip(reaches, axes, strict=True))
        if share >= _MOST_IN_STRIPS:
            return []
        strips = []
        for i, (axis, reach) in enumerate(zip(axes, reaches, strict=True)):
            cut = axis.outputs - 4 * reach
            ends = axis._replace(size=axis.size - cut * axis.scale, outputs=4 * reach)
            blur = _Taps(self._library, self._stencil, (*axes[:i], ends, *axes[i + 1 :]))
            strips.append(_Strip(2 + i, reach, blur))
        return strips


class _Taps:
    """The products as direct sums over the taps, with any border."""

    def __init__(self, library: CDLL, stencil: Tensor, axes: Axes) -> None:
        self._library = library
        self._stencil_shape = stencil.shape
        rows, columns = axes
        self._high = rows.size, columns.size
        self.low = rows.outputs, columns.outputs
        self.scales = rows.scale, columns.scale
        padding = BORDERS.index(rows.padding)
        shape = *stencil.shape[:2], *rows[:-1], padding, *columns[:-1], padding
        self._plan = NativePlan(library, library.fsr_plan_blur, shape, stencil)
        self.multiplications = library.fsr_blur_multiplications(self._plan) / (rows.scale * columns.scale)
        """For each sample of x. Negligible taps take none, and a separable stencil takes few."""

    def apply(self, x: Tensor) -> Tensor:
        return self._blur(None, x, 1)

    def residual(self, y: Tensor | None, x: Tensor) -> Tensor:
        return self._blur(y, x, -1)

    def adjoint(self, w: Tensor) -> Tensor:
        return self.add_adjoint(None, w)

    def add_adjoint(self, x: Tensor | None, w: Tensor) -> Tensor:
        out = w.new_empty((*w.shape[:2], *self._high))
        call(self._library.fsr_blur_adjoint, self._planes(w, out if x is None else x), self._plan, w, x, out)
        return out

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        out = x.new_empty(self._stencil_shape)
        call(self._library.fsr_blur_gradient, self._planes(w, x), self._plan, w, x, out)
        return out

    def whole_solve(self, gram: Circulant) -> NativeSolve:
        """The whole solve, for a periodic blur whose Gram matrix that is."""
        return NativeSolve(self._library.fsr_chain, (self._plan, gram.plan), self._high, self.low)

    def _blur(self, y: Tensor | None, x: Tensor, sign: int) -> Tensor:
        """y + sign·A x, where None is 0."""
        out = x.new_empty((*x.shape[:2], *self.low))
        call(self._library.fsr_blur, self._planes(y, x), self._plan, x, y, sign, out)
        return out

    def _planes(self, w: Tensor | None, x: Tensor) -> Size:
        """C++ trusts the shapes, so they are checked here."""
        batch, channels = x.shape[:2]
        check_shape(x, (batch, channels, *self._high))
        if w is not None:
            check_shape(w, (batch, channels, *self.low))
        return planes(x)
