"""All C++ and its binding, for float32 on the CPU. Shapes are checked here, since C++ trusts them."""

import math
from ctypes import CDLL
from functools import lru_cache

import torch
from torch import Tensor

from fsr_torch._tensors import Size
from fsr_torch.native.library import Plan, call, check_shape, describe, kernel_for

__all__ = ["Circulant", "Deconvolution", "banded", "can_transform", "describe", "dot", "kernel_for", "stencil"]

_FACTORS = math.factorial(256)
"""The FFT takes the lengths that divide a power of this: those with no prime factor above 256."""


class Circulant:
    """Filters images of `size` with real, even gains.

    `values` are in the order of their transposes' `rfft2`.
    """

    def __init__(self, library: CDLL, values: Tensor, size: Size) -> None:
        check_shape(values, (*values.shape[:2], size[1], size[0] // 2 + 1))
        lanes, self._library, self._size = library.fsr_lanes(), library, size
        values = torch.nn.functional.pad(values, (0, -values.shape[3] % lanes), value=1)
        self.values = values.unflatten(3, (-1, lanes)).transpose(2, 3).contiguous()
        self.transform = _transform(library, size)

    def __call__(self, x: Tensor, mu: Tensor, divide: bool) -> Tensor:
        """x times or over the gains plus μ. A smaller x is extended with zeros, and the result cropped."""
        check_shape(x, (*x.shape[:2], *map(min, x.shape[2:], self._size)))
        out = x.new_empty(x.shape)
        shape = *planes(x), *self.values.shape[:2], *mu.shape[:2], *x.shape[2:]
        call(self._library.fsr_circulant, shape, self.transform, self.values, mu, divide, x, out)
        return out


class Deconvolution:
    """The closed form of a periodic blur at scale 1. `folded` is its stencil on the picture's grid."""

    def __init__(self, library: CDLL, folded: Tensor) -> None:
        self._library, self._size = library, folded.shape[2:]
        self._plan = Plan(library, "deconvolution", tuple(folded.shape), folded)

    def __call__(self, y: Tensor | None, prior: Tensor, mu: Tensor, need_w: bool) -> tuple[Tensor, Tensor | None]:
        """x and perhaps w."""
        check_shape(prior if y is None else y, prior.shape)
        check_shape(prior, (*prior.shape[:2], *self._size))
        x = prior.new_empty(prior.shape)
        w = prior.new_empty(prior.shape) if need_w else None
        call(self._library.fsr_deconvolve, (*planes(x), *mu.shape[:2]), self._plan, mu, y, prior, w, x)
        return x, w


def can_transform(size: Size) -> bool:
    """Whether `Circulant` and `Deconvolution` take pictures of that size."""
    return all(pow(_FACTORS, n.bit_length(), n) == 0 for n in size)


def planes(x: Tensor) -> Size:
    """All those of x, as the struct `Planes`."""
    return x.shape[1], 0, x.shape[0] * x.shape[1]


@lru_cache(maxsize=64)
def _transform(library: CDLL, size: Size) -> Plan:
    return Plan(library, "transform", size)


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
