"""The native forms of sampling.py. Pictures are (C, H, W), and places (2, n)."""

from ctypes import CDLL

from torch import Tensor

from fsr_torch.native.library import call, check_shape
from fsr_torch.support.tensors import Size

TAPS = 13
"""Of a symmetric 5×5 stencil: the middle one, and those after it."""


def read(library: CDLL, places: Tensor, z: Tensor, with_slopes: bool) -> Tensor:
    """(1|3, C, n): the values, and perhaps their derivatives by the rows and by the columns."""
    out = z.new_empty(3 if with_slopes else 1, len(z), places.shape[1])
    call(library.fsr_read_at, _shape(len(z), z.shape[1:], places), places, with_slopes, z, out)
    return out


def spread(library: CDLL, places: Tensor, values: Tensor, size: Size) -> Tensor:
    check_shape(values, (len(values), places.shape[1]))
    z = values.new_empty(len(values), *size)
    call(library.fsr_spread_from, _shape(len(z), size, places), places, values, z)
    return z


def normal_stencil(library: CDLL, places: Tensor, confidence: Tensor, size: Size) -> Tensor:
    check_shape(confidence, places.shape[1:])
    weights = confidence.new_empty(TAPS, *size)
    call(library.fsr_normal_stencil, _shape(1, size, places), places, confidence, weights)
    return weights


def apply_stencil(library: CDLL, weights: Tensor, z: Tensor) -> Tensor:
    """For weights that are 0 within two pixels of the border."""
    check_shape(weights, (TAPS, *z.shape[1:]))
    out = z.new_empty(z.shape)
    call(library.fsr_stencil, tuple(z.shape), weights, z, out)
    return out


def _shape(planes: int, size: Size, places: Tensor) -> Size:
    check_shape(places, (2, places.shape[1]))
    if min(size) < 3:
        raise ValueError(f"a spline reads three pixels a side, got a picture of size {tuple(size)}")
    return planes, *size, places.shape[1]
