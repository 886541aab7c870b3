"""All C++ and its binding, for float32 on the CPU. Shapes are checked here, since C++ trusts them."""

import math
from ctypes import CDLL

import torch
from torch import Tensor

from fsr_torch._tensors import Size
from fsr_torch.native.library import call, check_shape, describe, kernel_for

__all__ = ["LARGEST_FACTOR", "Circulant", "banded", "describe", "dot", "kernel_for", "stencil"]

LARGEST_FACTOR = 256
"""Of a length that `Circulant` can transform."""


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
