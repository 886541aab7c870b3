"""The products of any periodic map, from its responses to impulses."""

import math

from torch import Tensor

from fsr_torch._tensors import Size
from fsr_torch.core.phases import Phases, times
from fsr_torch.core.products.base import Products


class Superposition(Products):
    """A x is the sum of the responses, shifted to each of x's samples and weighted with it.

    `responses` are (B|1, n, C, …), for the n impulses of `phases.impulses`, on pictures of `size`.
    """

    def __init__(self, responses: Tensor, size: Size, period: Size) -> None:
        grid = tuple(n // p for n, p in zip(size, period, strict=True))
        self._shape = responses.shape
        self._high = Phases([(self._shape[1] // math.prod(period), *size)], grid, joint=True)
        self._low = Phases([tuple(self._shape[2:])], grid, joint=True)
        self._unit = math.prod(grid) ** 0.5  # an impulse's vector has one entry, and this undoes its size
        columns = self._low.vectors([responses.flatten(0, 1)]).mul_(self._unit)
        self._blocks = columns.unflatten(0, self._shape[:2]).movedim(1, 3)

    def apply(self, x: Tensor) -> Tensor:
        return self._low.pictures(times(self._blocks, self._high.vectors([x])))[0]

    def adjoint(self, w: Tensor) -> Tensor:
        return self._high.pictures(times(self._blocks, self._low.vectors([w]), adjoint=True))[0]

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        weights = self._high.vectors([x]).conj_physical().transpose(1, 2) * self._unit
        low = self._low.vectors([w])
        if self._shape[0] == 1:  # one sample at a time, since each product is as large as the responses
            columns = sum(a * b for a, b in zip(weights.split(1), low.split(1), strict=True))
        else:
            columns = weights * low
        assert isinstance(columns, Tensor)
        return self._low.pictures(columns.flatten(0, 1).unsqueeze(1))[0].view(self._shape)
