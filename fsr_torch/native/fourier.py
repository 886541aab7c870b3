"""What the native FFT serves: a circulant matrix, a periodic blur's closed form, and the cosine transform."""

import math
from collections.abc import Callable, Sequence
from ctypes import CDLL
from functools import lru_cache

import torch
from torch import Tensor

from fsr_torch.native.library import NativePlan, bind_solve, call, call_solve, check_shape
from fsr_torch.support.tensors import Size

_FACTORS = math.factorial(256)
"""The FFT takes the lengths that divide a power of this: those with no prime factor above 256."""


class Circulant:
    """The Gram matrix of a periodic blur with these stencils and scales, for a y of `size`."""

    def __init__(self, library: CDLL, stencil: Tensor, scales: Size, size: Size) -> None:
        self._library = library
        self._size = size
        batch, channels, height, width = stencil.shape
        shape = batch, channels, size[0], height, scales[0], size[1], width, scales[1]
        self.plan = NativePlan(library, library.fsr_plan_circulant, shape, stencil)

    def __call__(self, x: Tensor, mu: Tensor, divide: bool) -> Tensor:
        """x times or over the matrix plus μ. A smaller x is extended with zeros, and the result cropped."""
        check_shape(x, (*x.shape[:2], *map(min, x.shape[2:], self._size)))
        out = x.new_empty(x.shape)
        shape = *planes(x), *mu.shape[:2], *x.shape[2:]
        call(self._library.fsr_circulant, shape, self.plan, mu, divide, x, out)
        return out


class NativeSolve:
    """A periodic blur's whole solve in one call, for an x of size `high` and a y of size `low`."""

    def __init__(
        self, function: Callable[..., int], plans: Sequence[NativePlan], high: Size, low: Size
    ) -> None:
        self._function = function
        self._plans = plans
        self._high = high
        self._low = low

    def __call__(
        self, y: Tensor | None, prior: Tensor, mu: Tensor, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        """x and perhaps w. No y means zeros."""
        low = *prior.shape[:2], *self._low
        check_shape(prior, (*prior.shape[:2], *self._high))
        if y is not None:
            check_shape(y, low)
        x = torch.empty_like(prior, memory_format=torch.contiguous_format)
        w = prior.new_empty(low) if need_w else None
        call_solve(self._function, (*planes(prior), *mu.shape[:2]), (*self._plans, mu), (y, prior, w, x))
        return x, w

    def bind(self, prior: Tensor) -> Callable[[Tensor, Tensor, float], Tensor | None]:
        """The same for priors of that shape and a μ that is a number. It checks no shape."""
        return bind_solve(self._function, (*planes(prior), 1, 1), self._plans)


def deconvolution(library: CDLL, folded: Tensor) -> NativeSolve:
    """The solve at scale 1, by FFTs alone. `folded` is the stencil on the picture's grid."""
    plan = NativePlan(library, library.fsr_plan_deconvolution, tuple(folded.shape), folded)
    return NativeSolve(library.fsr_deconvolve, (plan,), folded.shape[2:], folded.shape[2:])


class Cosines:
    """The orthonormal cosine transform of images of `size`. Its coefficients are transposed."""

    def __init__(self, library: CDLL, size: Size) -> None:
        self._function = library.fsr_cosines
        self._size = size
        self._down, self._along = (NativePlan(library, library.fsr_plan_cosines, (n,)) for n in size)

    def analyse(self, x: Tensor) -> Tensor:
        height, width = self._size
        check_shape(x, (*x.shape[:2], height, width))
        count = len(x) * x.shape[1]
        out = x.new_empty(*x.shape[:2], width, height)
        call(self._function, (count, width, False, True), self._down, x, out)
        call(self._function, (count, height, False, False), self._along, out, out)
        return out

    def synthesise(self, coefficients: Tensor) -> Tensor:
        height, width = self._size
        batch, channels = coefficients.shape[:2]
        check_shape(coefficients, (batch, channels, width, height))
        half = coefficients.new_empty(coefficients.shape)
        x = coefficients.new_empty(batch, channels, height, width)
        call(self._function, (batch * channels, height, True, False), self._along, coefficients, half)
        call(self._function, (batch * channels, width, True, True), self._down, half, x)
        return x


@lru_cache(maxsize=256)
def can_transform(size: Size) -> bool:
    """Whether the classes here take pictures of that size."""
    return all(pow(_FACTORS, n.bit_length(), n) == 0 for n in size)


def planes(x: Tensor) -> Size:
    """All those of x, as the struct `Planes`."""
    return x.shape[1], 0, x.shape[0] * x.shape[1]
