"""What the native FFT serves: a circulant matrix, a periodic blur's closed form, and the cosine transform."""

import math
from abc import ABC, abstractmethod
from ctypes import CDLL
from functools import lru_cache

import torch
from torch import Tensor

from fsr_torch._tensors import Size
from fsr_torch.native.library import Bound, Plan, call, check_shape

_FACTORS = math.factorial(256)
"""The FFT takes the lengths that divide a power of this: those with no prime factor above 256."""


class Circulant:
    """Filters images of `size` with real, even gains.

    `values` are in the order of their transposes' `rfft2`.
    """

    def __init__(self, library: CDLL, values: Tensor, size: Size) -> None:
        check_shape(values, (*values.shape[:2], size[1], size[0] // 2 + 1))
        lanes = library.fsr_lanes()
        self._library = library
        self.size = size
        values = torch.nn.functional.pad(values, (0, -values.shape[3] % lanes), value=1)
        self.values = values.unflatten(3, (-1, lanes)).transpose(2, 3).contiguous()
        self.transform = _transform(library, size)

    def __call__(self, x: Tensor, mu: Tensor, divide: bool) -> Tensor:
        """x times or over the gains plus μ. A smaller x is extended with zeros, and the result cropped."""
        check_shape(x, (*x.shape[:2], *map(min, x.shape[2:], self.size)))
        out = x.new_empty(x.shape)
        shape = *planes(x), *self.values.shape[:2], *mu.shape[:2], *x.shape[2:]
        call(self._library.fsr_circulant, shape, self.transform, self.values, mu, divide, x, out)
        return out


class ClosedForm(ABC):
    """A periodic blur's whole solve in one call, for an x of size `high` and a y of size `low`."""

    def __init__(self, high: Size, low: Size) -> None:
        self._high, self._low = high, low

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
        self.bind(prior, mu).on(y, prior, w, x)
        return x, w

    @abstractmethod
    def bind(self, prior: Tensor, mu: Tensor) -> Bound:
        """For priors of that shape. It takes y, the prior, w and x."""


class Chain(ClosedForm):
    """A planned blur's residual, the inverse of its Gram matrix, and its adjoint."""

    def __init__(self, library: CDLL, blur: Plan, gram: Circulant, high: Size) -> None:
        super().__init__(high, gram.size)
        self._function = library.fsr_chain
        self._blur = blur
        self._gram = gram

    def bind(self, prior: Tensor, mu: Tensor) -> Bound:
        gram = self._gram
        shape = *planes(prior), *gram.values.shape[:2], *mu.shape[:2], *self._low
        return Bound(self._function, shape, self._blur, gram.transform, gram.values, mu)


class Deconvolution(ClosedForm):
    """At scale 1, by FFTs alone. `folded` is the stencil on the picture's grid."""

    def __init__(self, library: CDLL, folded: Tensor) -> None:
        super().__init__(folded.shape[2:], folded.shape[2:])
        self._function = library.fsr_deconvolve
        self._plan = Plan(library, "deconvolution", tuple(folded.shape), folded)

    def bind(self, prior: Tensor, mu: Tensor) -> Bound:
        return Bound(self._function, (*planes(prior), *mu.shape[:2]), self._plan, mu)


class Cosines:
    """The orthonormal cosine transform of images of `size`. Its coefficients are transposed."""

    def __init__(self, library: CDLL, size: Size) -> None:
        self._function = library.fsr_cosines
        self._size = size
        self._down, self._along = (Plan(library, "cosines", (n,)) for n in size)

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


def can_transform(size: Size) -> bool:
    """Whether the classes here take pictures of that size."""
    return all(pow(_FACTORS, n.bit_length(), n) == 0 for n in size)


def planes(x: Tensor) -> Size:
    """All those of x, as the struct `Planes`."""
    return x.shape[1], 0, x.shape[0] * x.shape[1]


@lru_cache(maxsize=64)
def _transform(library: CDLL, size: Size) -> Plan:
    return Plan(library, "transform", size)
