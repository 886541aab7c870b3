"""The products in C++, for float32 on the CPU. Shapes are checked here, since C++ trusts them."""

import math
from ctypes import CDLL

import torch
from torch import Tensor

from fsr_torch._names import PADDINGS
from fsr_torch._tensors import Size
from fsr_torch.core.geometry import Axes
from fsr_torch.core.products.base import Products
from fsr_torch.core.products.native.library import call, check_shape, describe, kernel_for

__all__ = ["LARGEST_FACTOR", "Blur", "Circulant", "banded", "describe", "dot", "kernel_for", "stencil"]

LARGEST_FACTOR = 256
"""Of a length that `Circulant` can transform."""


class Blur(Products):
    """A strided blur of images, with any border."""

    def __init__(self, library: CDLL, stencil: Tensor, axes: Axes) -> None:
        self._library, self._stencil = library, stencil.contiguous()
        self._high, self._low = tuple(axis.size for axis in axes), tuple(axis.outputs for axis in axes)
        self._axes = tuple(n for axis in axes for n in (*axis[:-1], PADDINGS.index(axis.padding)))

    def apply(self, x: Tensor) -> Tensor:
        return self._blur(None, x, 1)

    def residual(self, y: Tensor | None, x: Tensor) -> Tensor:
        return self._blur(y, x, -1)

    def adjoint(self, w: Tensor) -> Tensor:
        return self.add_adjoint(None, w)

    def add_adjoint(self, x: Tensor | None, w: Tensor) -> Tensor:
        out = w.new_empty((*w.shape[:2], *self._high))
        call(
            self._library.fsr_blur_adjoint, self._shape(w, out if x is None else x), self._stencil, w, x, out
        )
        return out

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        out = torch.empty_like(self._stencil)
        call(self._library.fsr_blur_gradient, self._shape(w, x), w, x, out)
        return out

    def chain(
        self, gram: "Circulant", y: Tensor | None, prior: Tensor, mu: Tensor, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        """`closed_form` for a periodic blur, with its three steps in one call."""
        x, w = (
            prior.new_empty(prior.shape),
            prior.new_empty((*prior.shape[:2], *self._low)) if need_w else None,
        )
        call(
            self._library.fsr_chain,
            (*self._shape(y, prior), *gram.shape(mu), *self._low),
            self._stencil,
            gram.values,
            mu,
            y,
            prior,
            w,
            x,
        )
        return x, w

    def _blur(self, y: Tensor | None, x: Tensor, sign: int) -> Tensor:
        out = x.new_empty((*x.shape[:2], *self._low))
        call(
            self._library.fsr_blur,
            self._shape(y, x),
            self._stencil,
            x,
            y,
            sign,
            out,
        )
        return out

    def _shape(self, w: Tensor | None, x: Tensor) -> Size:
        batch, channels = x.shape[:2]
        check_shape(x, (batch, channels, *self._high))
        if w is not None:
            check_shape(w, (batch, channels, *self._low))
        return channels, 0, batch * channels, *self._stencil.shape[:2], *self._axes


class Circulant:
    """Filters images of `size` with real, even gains.

    `values` are in the order of their transposes' `rfft2`.
    """

    def __init__(self, library: CDLL, values: Tensor, size: Size) -> None:
        check_shape(values, (*values.shape[:2], size[1], size[0] // 2 + 1))
        lanes, self._library, self._size = library.fsr_lanes(), library, size
        values = torch.nn.functional.pad(values, (0, -values.shape[3] % lanes), value=1)
        self.values = values.unflatten(3, (-1, lanes)).transpose(2, 3).contiguous()

    def __call__(self, x: Tensor, mu: Tensor, divide: bool) -> Tensor:
        """x times or over the gains plus μ. A smaller x is extended with zeros, and the result cropped."""
        check_shape(x, (*x.shape[:2], *map(min, x.shape[2:], self._size)))
        out, shape = (
            x.new_empty(x.shape),
            (x.shape[1], 0, x.shape[0] * x.shape[1], *self.shape(mu), *x.shape[2:]),
        )
        call(self._library.fsr_circulant, shape, self.values, mu, divide, x, out)
        return out

    def shape(self, mu: Tensor) -> Size:
        return *self.values.shape[:2], *mu.shape[:2], *self._size


def banded(library: CDLL, index: Tensor, weights: Tensor, x: Tensor, dim: int, base: Tensor | None) -> Tensor:
    """`base` plus a banded matrix times x, along one axis."""
    before, after = x.shape[:dim], x.shape[dim + 1 :]
    out = x.new_empty((*before, len(index), *after))
    check_shape(out if base is None else base, out.shape)
    shape = math.prod(before), math.prod(after), len(index), x.shape[dim], index.shape[1]
    call(library.fsr_banded, shape, index, weights, x, base, out)
    return out


def stencil(library: CDLL, weights: Tensor, x: Tensor) -> Tensor:
    """`apply_stencil`, for weights that are 0 within two pixels of the border."""
    check_shape(weights, (25, *x.shape[1:]))
    out = x.new_empty(x.shape)
    call(library.fsr_stencil, tuple(x.shape), weights, x, out)
    return out


def dot(library: CDLL, u: Tensor, v: Tensor, first: int) -> Tensor:
    """Over the axes from `first` on, which stay as axes of length 1."""
    check_shape(u, v.shape)
    out = u.new_empty((*u.shape[:first], *(1,) * (u.ndim - first)))
    call(library.fsr_dot, (out.numel(), math.prod(u.shape[first:])), u, v, out)
    return out
