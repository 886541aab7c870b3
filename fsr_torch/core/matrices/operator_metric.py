"""The metric of a transform that is itself an operator."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch._tensors import Size, along, origin, probe, spatial
from fsr_torch.core.host import host, moved, on_host
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.metrics import EPSILON, Diagonal, Metric
from fsr_torch.core.products.channels import mix

_SINGULAR = 1e-11
"""An eigenvalue below this share of the largest counts as 0."""
_SMALL_SIDE = 5
"""Of a picture on which the channels' matrix is measured. Any side serves that leaves some frequencies."""


class Separated(NamedTuple):
    """M = planes ⊗ channels + floor."""

    planes: Diagonal | None
    """None is the identity."""
    channels: Tensor
    """(B|1, C, C), positive definite, on the host."""
    floor: float

    def diagonalised(self, x: Tensor) -> tuple[Tensor, Diagonal]:
        """An orthonormal basis of the channels of pictures like x, and M in it."""
        values, basis = (moved(part, x) for part in torch.linalg.eigh(self.channels))
        planes = self.planes or Diagonal(x.new_ones(1, 1, *x.shape[2:]), periodic=True)
        return basis, Diagonal(planes.values * along(values, 1 - x.ndim) + self.floor, planes.is_periodic)

    def with_floor(self) -> tuple[Diagonal | None, Tensor] | None:
        """Two factors whose product is M, but for a term of the order of ε. None if there are none."""
        if self.planes is None:
            return None, self.channels + self.floor * torch.eye(self.channels.shape[1], device="cpu")
        if self.floor > EPSILON:
            return None
        return Diagonal(self.planes.values + self.floor, self.planes.is_periodic), self.channels


class OperatorMetric(Metric):
    """M = Tᵀ N T + floor, for pictures like x.

    N is the metric of a transform after T; None is the identity.
    """

    def __init__(self, t: Matrix, outer: Diagonal | None, floor: float, x: Tensor) -> None:
        self._t = t
        self._outer = outer
        self._floor = floor
        self._shape = tuple(x.shape[1:])
        self._like = x.new_empty(0)
        self.batch = t.batch
        self.mixes_channels = t.mixes_channels
        self.period = t.period
        self.is_periodic = t.is_periodic and (outer is None or outer.is_periodic)

    def multiply(self, x: Tensor) -> Tensor:
        v = self._t.products.apply(x)
        v = v if self._outer is None else self._outer.multiply(v)
        return self._t.products.add_adjoint(self._floor * x, v)

    def twin(self, size: Size, like: Tensor) -> "OperatorMetric":
        shape = (1, self._shape[0], *size)
        t = self._t.twin(size, like)
        outer = None if self._outer is None else self._outer.twin(t.low_shape(shape)[2:], like)
        return OperatorMetric(t, outer, self._floor, like.new_zeros(()).expand(shape))

    @cached_property
    def separated(self) -> Separated | None:
        """The factors, if T mixes the channels and then does the same to each."""
        if not self.mixes_channels or not has_values(self._like):
            return None
        factors = self._t.factors()
        if factors is not None and factors.mix is not None and factors.planes is None:
            weights = on_host(factors.mix)
            found: Separated | None = Separated(self._outer, weights.mT @ weights, self._floor)
        else:
            found = self._measure_factors()
        if found is None:
            return None
        values = torch.linalg.eigvalsh(found.channels)
        return found if (values[:, 0] > _SINGULAR * values[:, -1]).all() else None

    def _measure_factors(self) -> Separated | None:
        """For a T that does not show its factors: guess them from a few products, and test the guess."""
        if not self.is_periodic or self.period is None or max(self.period.shift) > 1 or self.batch > 1:
            return None
        channels, *size = self._shape
        small = self._without_floor((_SMALL_SIDE,) * len(size))
        impulses = host().new_zeros(channels, channels, *[_SMALL_SIDE] * len(size))
        impulses.flatten(2)[..., 0] = torch.eye(channels, device="cpu")
        matrix = origin(small.multiply(impulses)).flatten(1)[None]

        whole = self._without_floor(tuple(size))
        first = int(matrix[0].diagonal().argmax())
        impulse = host().new_zeros(1, *self._shape)
        origin(impulse)[:, first] = 1
        response = whole.multiply(impulse)[:, first : first + 1] / matrix[0, first, first]
        values = torch.fft.fftn(response, dim=spatial(response)).real.clamp_min(0)

        v = probe(impulse.shape, impulse)
        expected = whole.multiply(v)
        error = (Diagonal(values, True).multiply(mix(matrix, v)) - expected).norm() / expected.norm()
        # The solvers that take the factors can treat only the mean apart.
        singular = (values.flatten()[1:] < _SINGULAR * values.max()).any()
        if singular or not error <= max(2 * torch.finfo(self._like.dtype).eps, _SINGULAR):
            return None
        return Separated(Diagonal(moved(values, self._like), True), matrix, self._floor)

    def _without_floor(self, size: Size) -> "OperatorMetric":
        """On the host."""
        twin = self.twin(size, host())
        twin._floor = 0
        return twin


class MappedMetric(Metric):
    """`exact` has a weight for each pixel, of mean `level`. Its twin is that of `plain`, which has none."""

    mixes_channels = True

    def __init__(self, exact: Metric, plain: Metric, level: Tensor) -> None:
        self._exact = exact
        self.plain = plain
        self.level = level
        self.batch = exact.batch
        self.period = plain.period

    def multiply(self, x: Tensor) -> Tensor:
        return self._exact.multiply(x)

    def twin(self, size: Size, like: Tensor) -> Metric:
        return self.plain.twin(size, like)
