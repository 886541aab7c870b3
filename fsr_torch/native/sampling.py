"""The native forms of core/products/spline.py. Pictures are (C, H, W), and places (2, n)."""

from ctypes import CDLL

from torch import Tensor

from fsr_torch.native.library import call, check_shape
from fsr_torch.support.tensors import Size

TAPS = 13
"""Of a symmetric 5×5 stencil: the middle one, and those after it."""


class NativeSpline:
    def __init__(self, library: CDLL, places: Tensor, size: Size) -> None:
        check_shape(places, (2, places.shape[1]))
        if min(size) < 3:
            raise ValueError(f"a spline reads three pixels a side, got a picture of size {tuple(size)}")
        self._library = library
        self._places = places
        self._size = size
        self._count = places.shape[1]

    def read(self, z: Tensor, with_slopes: bool) -> Tensor:
        check_shape(z, (len(z), *self._size))
        out = z.new_empty(3 if with_slopes else 1, len(z), self._count)
        call(self._library.fsr_read_at, (*z.shape, self._count), self._places, with_slopes, z, out)
        return out

    def spread(self, values: Tensor) -> Tensor:
        check_shape(values, (len(values), self._count))
        z = values.new_empty(len(values), *self._size)
        call(self._library.fsr_spread_from, (*z.shape, self._count), self._places, values, z)
        return z

    def normal_stencil(self, confidence: Tensor) -> Tensor:
        check_shape(confidence, (self._count,))
        weights = confidence.new_empty(TAPS, *self._size)
        shape = 1, *self._size, self._count
        call(self._library.fsr_normal_stencil, shape, self._places, confidence, weights)
        return weights


def apply_stencil(library: CDLL, weights: Tensor, z: Tensor) -> Tensor:
    """For weights that are 0 within two pixels of the border."""
    check_shape(weights, (TAPS, *z.shape[1:]))
    out = z.new_empty(z.shape)
    call(library.fsr_stencil, tuple(z.shape), weights, z, out)
    return out
