"""Periodic A and M as a small block at each frequency of the coarse grid.

The host measures the blocks in float64, as (B, G, F, m, n): G planes, F frequencies, and m samples of y for n
of x. What is derived from them is used on vectors (B, G, n, F), as in phases.py.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from fsr_torch._tensors import stand_in
from fsr_torch.core.host import host, moved, on_host
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.metrics import Diagonal, Metric
from fsr_torch.core.matrices.stack import common_period
from fsr_torch.core.phases import Aliases, Phases, impulses

MOST_ENTRIES = 1 << 27
"""Of all blocks and their factors.

That is 1 GB in float32, and about 4 GB on the host while they are made.
"""
_CHUNK = 1 << 20
"""The host decomposes so many entries at a time."""


class Blocks:
    """For pictures like x. It holds only their shape, and measures them on request."""

    def __init__(self, a: Matrix, metric: Metric | None, x: Tensor, has_ratios: bool) -> None:
        period = common_period([a.period, *([] if metric is None else [metric.period])])
        assert period is not None
        self._a = a
        self._metric = metric
        self._like = x.new_empty(0)
        self.period = period.shift
        self._size = tuple(x.shape[2:])
        self._grid = tuple(n // p for n, p in zip(self._size, period.shift, strict=True))
        self._joint = a.mixes_channels or (metric is not None and metric.mixes_channels)
        self.channels = x.shape[1] if has_ratios else None
        """How many there are, if each needs its own share of the factors."""

        pictures = a.split(stand_in(a.low_shape(x.shape), x))
        self.pictures = len(pictures)
        """How many y holds."""
        self._of_y = Phases([tuple(picture.shape[1:]) for picture in pictures], self._grid, self._joint)
        self._phases = Phases([tuple(x.shape[1:])], self._grid, self._joint)
        self._of_x = self._basis(x.device)
        self._rows = sum(self._of_y.lengths)
        self._columns = sum(self._phases.lengths)

        # Planes that are treated alike share their blocks.
        same_metric = metric is None or (isinstance(metric, Diagonal) and metric.values.shape[1] == 1)
        alike = a.same_for_channels and same_metric and not self._joint
        batch = max(a.batch, 1 if metric is None else metric.batch)
        self._probe_shape = batch, 1 if alike else x.shape[1], *self._size
        self._count = batch * (1 if alike or self._joint else x.shape[1]) * math.prod(self._grid) // 2

    @property
    def suit_the_formula(self) -> bool:
        """Whether A Ψ Aᵀ is the smaller side, and Ψ = M⁻¹ is diagonal."""
        return self._rows <= self._columns and (self._metric is None or isinstance(self._metric, Diagonal))

    @property
    def fit_in_memory(self) -> bool:
        side, squares = (self._rows, 1) if self.suit_the_formula else (self._columns, 2)
        entries = self._rows * self._columns + side**2 * (squares + (self.channels or 0))
        return self._count * entries <= MOST_ENTRIES

    def of_x(self, x: Tensor) -> Tensor:
        return self._of_x.vectors([x])

    def to_x(self, vectors: Tensor) -> Tensor:
        return self._of_x.pictures(vectors)[0]

    def of_y(self, y: Tensor) -> Tensor:
        return self._of_y.vectors(self._a.split(y))

    def to_y(self, vectors: Tensor) -> Tensor:
        return self._a.join(iter(self._of_y.pictures(vectors)))

    def measure_a(self) -> Tensor:
        rows = self._a.twin(self._size, host()).rows(self._probe_shape, self._grid, host(), self._joint)
        return self._measure(rows, self._rows).conj_physical_()

    def measure_metric(self) -> Tensor | None:
        """Its blocks; or if it is diagonal, their diagonals (B, G, F, n)."""
        metric = self._metric
        if metric is None:
            return None
        if not isinstance(metric, Diagonal):
            pictures = impulses(self._probe_shape, self._grid, host(), self._joint)
            return self._measure(map(metric.twin(self._size, host()).multiply, pictures), self._columns).mT
        basis = self._basis(host().device)
        assert isinstance(basis, Aliases)
        values = basis.gains(on_host(metric.values))
        if self._joint:
            values = values.expand(-1, self._probe_shape[1], -1, -1).flatten(1, 2).unsqueeze(1)
        return values.mT

    def frequency_counts(self) -> Tensor:
        """(F,): how many frequencies each stands for, itself and perhaps its negative."""
        width = self._grid[-1]
        counts = 1 + (2 * torch.arange(width // 2 + 1, device="cpu") % width != 0).double()
        return counts.repeat(math.prod(self._grid[:-1]))

    def by_phase(self, columns: Tensor) -> Tensor:
        """Measured vectors of x, (B, G, F, n, k), with an entry for each phase.

        Their angles are arbitrary.
        """
        if self._of_x is self._phases:
            return columns
        dims = tuple(range(4, 4 + len(self.period)))
        aliases = columns.unflatten(3, (-1, *self.period))
        return torch.fft.ifftn(aliases, dim=dims, norm="ortho").reshape(columns.shape)

    def diagonal_by_phase(self, values: Tensor) -> Tensor:
        """The same for the diagonal of a diagonal matrix, (B, G, F, n)."""
        if self._of_x is self._phases:
            return values
        aliases = values.unflatten(3, (-1, math.prod(self.period)))
        return aliases.mean(4, keepdim=True).expand_as(aliases).flatten(3)

    def decompose(self, factor: Callable[..., Any], a: Tensor, metric: Tensor | None) -> Any:
        """`factor(a, metric, channels)`, a named tuple, for the device.

        A few frequencies at a time bound the memory.
        """
        count = max(_CHUNK // a[:, :, 0].numel(), 1)
        chunks = []
        for start in range(0, a.shape[2], count):
            at = slice(start, start + count)
            found = factor(a[:, :, at], None if metric is None else metric[:, :, at], self.channels)
            chunks.append([None if part is None else self.for_device(part) for part in found])
        parts = zip(*chunks, strict=True)
        return type(found)(*(None if part[0] is None else torch.cat(part, -1) for part in parts))

    def for_device(self, part: Tensor) -> Tensor:
        """With its frequencies last, in x's precision and on its device."""
        return moved(part.movedim(2, -1), self._like)

    def _basis(self, device: torch.device) -> Phases | Aliases:
        """That of x's vectors. The phases are faster, but only among the aliases is a metric diagonal."""
        if not isinstance(self._metric, Diagonal):
            return self._phases
        return Aliases(self._size, self._grid, self._joint, device)

    def _measure(self, responses: Iterator[Tensor], count: int) -> Tensor:
        """(B, G, F, count, n): the vectors of the responses to that many impulses."""
        basis = self._of_x if self._like.is_cpu else self._basis(host().device)
        found = None
        for i, response in enumerate(responses):
            vectors = basis.vectors([response]).mT
            if found is None:
                found = vectors.new_empty(*vectors.shape[:3], count, vectors.shape[3])
            found[:, :, :, i] = vectors
        assert found is not None
        return found.mul_(math.prod(self._grid) ** 0.5)  # an impulse's own vector has an entry of 1 over that
