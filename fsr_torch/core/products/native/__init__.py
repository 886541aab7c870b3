"""The products in C++, for float32 on the CPU. Shapes are checked here, since C++ trusts them."""

import ctypes
import math

import torch
from torch import Tensor

from fsr_torch._names import PADDINGS
from fsr_torch._tensors import Size
from fsr_torch.core.geometry import Axes
from fsr_torch.core.products.base import Products
from fsr_torch.core.products.native.library import call, describe, library, serves

__all__ = ["LARGEST_FACTOR", "Blur", "Circulant", "banded", "describe", "serves"]

LARGEST_FACTOR = 256
"""Of a length that `Circulant` can transform."""


class Blur(Products):
    """A strided blur of images, with any border."""

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        self._stencil = stencil.contiguous()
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
        call("fsr_blur_adjoint", self._shape(w, out if x is None else x), self._stencil, w, x, out)
        return out

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        out = torch.empty_like(self._stencil)
        call("fsr_blur_gradient", self._shape(w, x), w, x, out)
        return out

    def _blur(self, y: Tensor | None, x: Tensor, sign: int) -> Tensor:
        out = x.new_empty((*x.shape[:2], *self._low))
        call(
            "fsr_blur",
            self._shape(out if y is None else y, x),
            self._stencil,
            x,
            y,
            ctypes.c_float(sign),
            out,
        )
        return out

    def _shape(self, w: Tensor, x: Tensor) -> Size:
        batch, channels = x.shape[:2]
        _check(x, (batch, channels, *self._high))
        _check(w, (batch, channels, *self._low))
        return batch, channels, *self._stencil.shape[:2], *self._axes


class Circulant:
    """Filters images of `size` with real, even gains: `values` are in the order of their transposes' `rfft2`."""

    def __init__(self, values: Tensor, size: Size) -> None:
        found = library()
        assert found is not None
        _check(values, (*values.shape[:2], size[1], size[0] // 2 + 1))
        lanes, self._size = found.fsr_lanes(), size
        values = torch.nn.functional.pad(values, (0, -values.shape[3] % lanes), value=1)
        self._values = values.unflatten(3, (-1, lanes)).transpose(2, 3).contiguous()

    def __call__(self, x: Tensor, mu: Tensor, divide: bool) -> Tensor:
        """x times or over the gains plus μ."""
        _check(x, (*x.shape[:2], *self._size))
        out, shape = x.new_empty(x.shape), (*x.shape, *self._values.shape[:2], *mu.shape[:2])
        call("fsr_circulant", shape, self._values, mu, divide, x, out)
        return out


def banded(index: Tensor, weights: Tensor, x: Tensor, dim: int, base: Tensor | None) -> Tensor:
    """`base` plus a banded matrix times x, along one axis."""
    before, after = x.shape[:dim], x.shape[dim + 1 :]
    out = x.new_empty((*before, len(index), *after))
    _check(out if base is None else base, out.shape)
    shape = math.prod(before), math.prod(after), len(index), x.shape[dim], index.shape[1]
    call("fsr_banded", shape, index, weights, x, base, out)
    return out


def _check(x: Tensor, shape: Size) -> None:
    if x.shape != shape:
        raise ValueError(f"expected a tensor of shape {tuple(shape)}, got {tuple(x.shape)}")
