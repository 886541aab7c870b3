"""The closed form for any periodic A and M, which are a small block at each frequency of the coarse grid."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from fsr_torch._tensors import Size, stand_in
from fsr_torch.core.host import host, moved, on_host
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.metrics import EPSILON, Diagonal, Metric
from fsr_torch.core.matrices.stack import common_period
from fsr_torch.core.phases import Aliases, Phases, impulses, times
from fsr_torch.core.solvers.base import Request, Solution, Solver, over_ratios, times_ratios
from fsr_torch.core.solvers.block_factors import DualFactors, PrimalFactors, for_device

Factors = TypeVar("Factors", DualFactors, PrimalFactors)

MOST_ENTRIES = 1 << 27
"""Of all blocks together. That is 1 GB in float32, and about 4 GB on the host while they are made."""
_CHUNK = 1 << 20
"""The host decomposes so many entries at a time."""
_STIFF = 1e-3
"""Where M falls below this share of its largest eigenvalue, Ψ b dwarfs x and the dual formula cancels."""


class BlockShape:
    """How A and M fall into blocks, for pictures like x. It takes no memory to speak of."""

    def __init__(self, a: Matrix, metric: Metric | None, x: Tensor, has_ratios: bool) -> None:
        period = common_period([a.period, *([] if metric is None else [metric.period])])
        assert period is not None
        self.size = tuple(x.shape[2:])
        self.grid = tuple(n // p for n, p in zip(self.size, period.shift, strict=True))
        self.joint = a.mixes_channels or (metric is not None and metric.mixes_channels)
        self.batch = max(a.batch, 1 if metric is None else metric.batch)
        self.channels = x.shape[1]
        self.shared_channels = self.channels if has_ratios else None

        pictures = a.split(stand_in(a.low_shape(x.shape), x))
        self.of_y = Phases([tuple(picture.shape[1:]) for picture in pictures], self.grid, self.joint)
        self.of_x = Phases([tuple(x.shape[1:])], self.grid, self.joint)
        rows, columns = sum(self.of_y.lengths), sum(self.of_x.lengths)
        self.is_dual = rows <= columns and (metric is None or isinstance(metric, Diagonal))

        # Planes that are treated alike share their blocks.
        alike = a.same_for_channels and metric is None
        alike |= a.same_for_channels and isinstance(metric, Diagonal) and metric.values.shape[1] == 1
        self.planes = 1 if self.joint or alike else self.channels
        side = rows if self.is_dual else columns
        block = rows * columns + side**2 * (1 + (not self.is_dual) + (self.shared_channels or 0))
        self.entries = self.batch * self.planes * math.prod(self.grid) // 2 * block

    @property
    def probe_shape(self) -> Size:
        """That of the pictures on which the blocks are measured."""
        return self.batch, self.channels if self.joint else self.planes, *self.size


class Blocks(Solver):
    """A wide A takes the dual factors, but for the few frequencies where M is stiff. All else is primal."""

    exact = True

    def __init__(self, a: Matrix, metric: Metric | None, shape: BlockShape, like: Tensor) -> None:
        self._a = a
        self._of_y = shape.of_y
        self._of_x: Phases | Aliases = shape.of_x
        self._dual = self._primal = self._psi = self._stiff = None
        channels, on_the_host = shape.shared_channels, self._of_x
        if isinstance(metric, Diagonal):
            on_the_host = Aliases(shape.size, shape.grid, shape.joint, host().device)
            self._of_x = (
                on_the_host if like.is_cpu else Aliases(shape.size, shape.grid, shape.joint, like.device)
            )

        rows = a.twin(shape.size, host()).rows(shape.probe_shape, shape.grid, host(), shape.joint)
        blocks = _measure(rows, sum(shape.of_y.lengths), on_the_host, shape).conj()
        if not isinstance(metric, Diagonal):
            if shape.is_dual:
                self._dual = _decompose(DualFactors.of, blocks, None, channels, like)
            else:
                self._primal = _decompose(
                    PrimalFactors.of, blocks, _metric_blocks(metric, shape), channels, like
                )
            return

        assert isinstance(on_the_host, Aliases)
        values = on_the_host.gains(on_host(metric.values))
        stiff = (values < (_STIFF * values.amax((2, 3), keepdim=True)).clamp_min(100 * EPSILON)).flatten(0, 2)
        if shape.joint:
            values = values.expand(-1, shape.channels, -1, -1).flatten(1, 2).unsqueeze(1)
        values = values.mT
        if shape.is_dual:
            index = stiff.any(0).nonzero()[:, 0]
            psi = values.reciprocal().index_fill(2, index, 0)
            self._dual = _decompose(DualFactors.of, blocks, psi, channels, like)
            self._psi = moved(psi.mT, like)
            if len(index) == 0:
                return
            self._stiff = index.to(like.device)
            blocks, values = blocks[:, :, index], values[:, :, index]
        self._primal = _decompose(_primal_of_diagonal, blocks, values, channels, like)

    def solve(self, request: Request) -> Solution:
        if self._psi is None and self._dual is not None:
            return self._correct_prior(self._dual, request)
        mu, ratios = _for_vectors(request)
        y = None if request.y is None else self._vectors_of_y(request.y)
        b = self._of_x.vectors([request.b])
        if self._dual is None:
            assert self._primal is not None
            x, w = self._primal.solve(y, _by_channel(times_ratios, b, ratios), mu, ratios, request.need_w)
        else:
            x, w = self._solve_dual(self._dual, y, b, mu, ratios, request.need_w)
        return Solution(self._of_x.pictures(x)[0], None if w is None else self._y_from(w))

    def invert_gram(self, request: Request) -> Tensor:
        if self._psi is not None or self._dual is None or request.y is None:
            return super().invert_gram(request)
        return self._y_from(times(self._dual.left, self._coefficients(self._dual, request.y, request)))

    def _correct_prior(self, dual: DualFactors, request: Request) -> Solution:
        """Without a metric the prior stays a picture, and A meets it through its own fast products."""
        t = self._coefficients(dual, self._a.products.residual(request.y, request.b), request)
        step = over_ratios(self._of_x.pictures(times(dual.right, t))[0], request.ratios)
        return Solution(request.b + step, self._y_from(times(dual.left, t)) if request.need_w else None)

    def _coefficients(self, dual: DualFactors, r: Tensor, request: Request) -> Tensor:
        residual = times(dual.left, self._vectors_of_y(self._a.products.samples(r)), adjoint=True)
        return dual.coefficients(residual, *_for_vectors(request))

    def _solve_dual(
        self, dual: DualFactors, y: Tensor | None, b: Tensor, mu: Tensor, ratios: Tensor | None, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        residual = times(dual.right, b, adjoint=True).neg_()
        if y is not None:
            residual += times(dual.left, y, adjoint=True)
        t = dual.coefficients(residual, mu, ratios)
        x = _by_channel(over_ratios, times(dual.right, t), ratios) + b * self._psi
        w = times(dual.left, t) if need_w else None
        if self._primal is None or self._stiff is None:
            return x, w

        y = None if y is None else y.index_select(3, self._stiff)
        b = _by_channel(times_ratios, b.index_select(3, self._stiff), ratios)
        stiff_x, stiff_w = self._primal.solve(y, b, mu, ratios, need_w)
        x = x.index_copy_(3, self._stiff, stiff_x)
        return x, None if w is None or stiff_w is None else w.index_copy_(3, self._stiff, stiff_w)

    def _vectors_of_y(self, y: Tensor) -> Tensor:
        return self._of_y.vectors(self._a.split(y))

    def _y_from(self, vectors: Tensor) -> Tensor:
        return self._a.join(iter(self._of_y.pictures(vectors)))


def _measure(pictures: Iterator[Tensor], count: int, basis: Phases | Aliases, shape: BlockShape) -> Tensor:
    """(B, G, F, count, n): the vectors of the responses to that many impulses."""
    found = None
    for i, picture in enumerate(pictures):
        vectors = basis.vectors([picture]).mT
        if found is None:
            found = vectors.new_empty(*vectors.shape[:3], count, vectors.shape[3])
        found[:, :, :, i] = vectors
    assert found is not None
    return found.mul_(math.prod(shape.grid) ** 0.5)  # an impulse's own vector has an entry of 1 over that


def _metric_blocks(metric: Metric | None, shape: BlockShape) -> Tensor | None:
    if metric is None:
        return None
    multiply = metric.twin(shape.size, host()).multiply
    columns = map(multiply, impulses(shape.probe_shape, shape.grid, host(), shape.joint))
    return _measure(columns, sum(shape.of_x.lengths), shape.of_x, shape).mT


def _primal_of_diagonal(a: Tensor, values: Tensor | None, channels: int | None) -> PrimalFactors:
    assert values is not None
    return PrimalFactors.of(a, torch.diag_embed(values).to(a.dtype), channels)


def _decompose(
    factor: Callable[[Tensor, Tensor | None, int | None], Factors],
    blocks: Tensor,
    metric: Tensor | None,
    channels: int | None,
    like: Tensor,
) -> Factors:
    """A few frequencies at a time, which bounds the memory."""
    count = max(_CHUNK // blocks[:, :, 0].numel(), 1)
    chunks: list[Any] = []
    for start in range(0, blocks.shape[2], count):
        at = slice(start, start + count)
        found = factor(blocks[:, :, at], None if metric is None else metric[:, :, at], channels)
        chunks.append([None if part is None else for_device(part, like) for part in found])
    parts: list[Any] = [None if p[0] is None else torch.cat(p, -1) for p in zip(*chunks, strict=True)]
    return type(found)(*parts)


def _for_vectors(request: Request) -> tuple[Tensor, Tensor | None]:
    """μ and the ratios, with four axes even for volumes."""
    mu, ratios = request.mu, request.ratios
    return mu.view(*mu.shape[:2], 1, 1), None if ratios is None else ratios.view(*ratios.shape[:2], 1, 1)


def _by_channel(
    scale: Callable[[Tensor, Tensor | None], Tensor], vectors: Tensor, ratios: Tensor | None
) -> Tensor:
    """Scale each channel's part of joint vectors by its ratio."""
    if ratios is None:
        return vectors
    return scale(vectors.reshape(len(vectors), ratios.shape[1], -1, vectors.shape[3]), ratios).view(
        vectors.shape
    )
