"""All C++ and its binding, for float32 on the CPU. Shapes are checked here, since C++ trusts them."""

import math
from ctypes import CDLL

from torch import Tensor

from fsr_torch.native.library import call, check_shape, describe

__all__ = ["banded", "describe", "dot"]


def banded(library: CDLL, index: Tensor, weights: Tensor, x: Tensor, dim: int, base: Tensor | None) -> Tensor:
    """`base` plus a banded matrix times x, along one axis."""
    before, after = x.shape[:dim], x.shape[dim + 1 :]
    out = x.new_empty((*before, len(index), *after))
    check_shape(out if base is None else base, out.shape)
    shape = math.prod(before), math.prod(after), len(index), x.shape[dim], index.shape[1]
    call(library.fsr_banded, shape, index, weights, x, base, out)
    return out


def dot(library: CDLL, u: Tensor, v: Tensor, first: int) -> Tensor:
    """Over the axes from `first` on, which stay as axes of length 1."""
    check_shape(u, v.shape)
    out = u.new_empty((*u.shape[:first], *(1,) * (u.ndim - first)))
    call(library.fsr_dot, (out.numel(), math.prod(u.shape[first:])), u, v, out)
    return out
