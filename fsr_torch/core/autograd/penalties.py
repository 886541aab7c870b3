"""The metric M = TᵀT + floor of a transform, as autograd sees it: a function of its tensors."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from fsr_torch._tensors import spatial, stand_in
from fsr_torch.core.autograd.linear import Gradients, Linear, gradients_of, total
from fsr_torch.core.fourier import filter_spectra, power
from fsr_torch.core.matrices.metrics import Diagonal, Metric, of_differences, of_filters
from fsr_torch.core.matrices.operator_metric import MappedMetric, OperatorMetric

DIFFERENCES, OPERATOR = range(2)
"""How their integers begin."""
_ANCHOR = 1e-5
"""Far above ε, so that what only the penalty holds has derivatives, and yet it pulls no picture to 0."""


class Penalty(ABC):
    """The attributes and methods are those of `Linear`."""

    tensors: tuple[Tensor, ...] = ()
    key: Hashable | None
    mixes_channels = False
    is_costly = False

    @abstractmethod
    def metric(self, x: Tensor, tensors: Sequence[Tensor], floor: float) -> Metric:
        """For pictures like x."""

    @abstractmethod
    def multiply(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """TᵀT x, with derivatives."""

    def gradients(self, u: Tensor, v: Tensor, tensors: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        """Of ⟨u, M v⟩."""
        return gradients_of(lambda *own: (u * self.multiply(v, own)).sum(), tensors, needs)

    def tangent(self, x: Tensor, tensors: Sequence[Tensor], moves: Sequence[Tensor | None]) -> Tensor | None:
        """dM x."""
        return None

    def integers(self) -> list[int]:
        raise NotImplementedError(f"{type(self).__name__} cannot be compiled")


class Differences(Penalty):
    """Of neighbours along each axis. If `anchored`, x itself counts a little too."""

    def __init__(self, periodic: bool, anchored: bool = False) -> None:
        self._periodic = periodic
        self._anchor = _ANCHOR if anchored else 0
        self.key = periodic, anchored

    def metric(self, x: Tensor, tensors: Sequence[Tensor], floor: float) -> Diagonal:
        return of_differences(self._periodic, floor + self._anchor, tuple(x.shape[2:]), x)

    def multiply(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        result = self._anchor * x
        for dim in spatial(x):
            first, last = x.narrow(dim, 0, 1), x.narrow(dim, -1, 1)
            before, after = (last, first) if self._periodic else (first, last)
            result = result - torch.cat([before, x, after], dim).diff(2, dim)
        return result

    def integers(self) -> list[int]:
        return [DIFFERENCES, int(self._periodic), int(self._anchor > 0)]


class Filters(Penalty):
    """Circular convolutions, (F, …), each about index `k // 2`."""

    key = "filters"

    def __init__(self, filters: Tensor) -> None:
        self.tensors = (filters,)

    def metric(self, x: Tensor, tensors: Sequence[Tensor], floor: float) -> Diagonal:
        return of_filters(tensors[0].to(x.dtype, copy=True), floor, tuple(x.shape[2:]), x)

    def multiply(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        gains = power(filter_spectra(tensors[0].to(x.dtype), x.shape[2:])).sum(0)
        return torch.fft.irfftn(torch.fft.rfftn(x, dim=spatial(x)) * gains, x.shape[2:], spatial(x))


class OfOperator(Penalty):
    """An operator, and perhaps one of the transforms above after it."""

    is_costly = True

    def __init__(self, linear: Linear, outer: Penalty | None) -> None:
        self._linear = linear
        self._outer = outer
        self._count = len(linear.tensors)
        self.tensors = linear.tensors if outer is None else (*linear.tensors, *outer.tensors)
        self.key = None if linear.key is None else (linear.key, None if outer is None else outer.key)
        self.mixes_channels = linear.mixes_channels

    def metric(self, x: Tensor, tensors: Sequence[Tensor], floor: float) -> Metric:
        outer = None
        if self._outer is not None:
            outer = self._outer.metric(
                stand_in(self._linear.low_shape(x.shape), x), tensors[self._count :], 0
            )
        assert outer is None or isinstance(outer, Diagonal)
        return OperatorMetric(self._linear.matrix(x, tensors[: self._count]), outer, floor, x)

    def multiply(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        own = tensors[: self._count]
        return self._linear.adjoint(self._weigh(self._linear.apply(x, own), tensors), own)

    def gradients(self, u: Tensor, v: Tensor, tensors: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        if not any(needs):
            return [None] * len(tensors)
        n = self._count
        tu, tv = self._linear.apply(u, tensors[:n]), self._linear.apply(v, tensors[:n])
        pairs = [(self._weigh(tv, tensors), u), (self._weigh(tu, tensors), v)]
        of_outer = [] if self._outer is None else self._outer.gradients(tu, tv, tensors[n:], needs[n:])
        return [*self._linear.gradients(pairs, tensors[:n], needs[:n]), *of_outer]

    def tangent(self, x: Tensor, tensors: Sequence[Tensor], moves: Sequence[Tensor | None]) -> Tensor | None:
        own = tensors[: self._count]
        image = self._weigh(self._linear.apply(x, own), tensors)
        if (moved := self._linear.tangents(image, x, own, moves[: self._count])) is None:
            return None
        return total([moved[1], self._linear.adjoint(self._weigh(moved[0], tensors), own)])

    def integers(self) -> list[int]:
        outer = [] if self._outer is None else self._outer.integers()
        return [OPERATOR, *self._linear.integers(), *outer]

    def _weigh(self, v: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        return v if self._outer is None else self._outer.multiply(v, tensors[self._count :])


class Mapped(OfOperator):
    """`scaled` is √weights T, and `plain` the penalty of T alone, where None is the identity."""

    def __init__(self, scaled: Linear, plain: Penalty | None, weights: Tensor) -> None:
        super().__init__(scaled, None)
        self._plain = plain
        self._level = weights.flatten(1).mean(1).view(-1, *[1] * (weights.ndim - 1))

    def metric(self, x: Tensor, tensors: Sequence[Tensor], floor: float) -> Metric:
        plain: Metric = Diagonal(x.new_ones(1, 1, *x.shape[2:]), periodic=True)
        if self._plain is not None:
            plain = self._plain.metric(x, self._plain.tensors, floor)
        return MappedMetric(super().metric(x, tensors, floor), plain, self._level)
