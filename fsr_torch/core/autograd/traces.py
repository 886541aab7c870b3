"""The diagonal of (AᵀA/μ + ρ M)⁻¹ and the log-determinant of 1 + A (ρ M)⁻¹ Aᵀ/μ, with derivatives.

Their values come from the modes. Those are constants, so derivatives by anything but μ are taken as traces: a
sum of solves, one for each pixel of a period.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from fsr_torch._compat import refuse_old_vmap
from fsr_torch._tensors import Size, dot, fit, middle, needs_graph, no_autocast, probe, spatial
from fsr_torch.core.autograd.linear import Gradients, gradients_of, total
from fsr_torch.core.autograd.system import System
from fsr_torch.core.matrices.modes import Modes
from fsr_torch.core.solvers.base import over_ratios

_FADED = 30
"""A response counts as over where it is below so many roundings of its peak."""
_WIDEST_PHASE = 4
"""It is measured from a patch of this side, since a solve may leave some pixels alone."""


class Traces:
    """Of a system with modes, for pictures like x."""

    def __init__(self, system: System, modes: Modes, x: Tensor) -> None:
        self.system = system
        self.modes = modes
        self._x = x

    def diagonal(self, mu: Tensor, ratios: Tensor | None) -> Tensor:
        """Shaped as x."""
        learned = needs_graph(ratios, *self.system.tensors)
        tile = _Traced.apply(self, True, mu, ratios, *self.system.tensors) if learned else self.tile(mu)
        repeats = [n // p for n, p in zip(self._x.shape[2:], self.modes.tile, strict=True)]
        return tile.repeat(1, 1, *repeats)

    def log_determinant(self, mu: Tensor, ratios: Tensor | None) -> Tensor:
        """One for each linear system."""
        learned = needs_graph(ratios, *self.system.tensors)
        return _Traced.apply(self, False, mu, ratios, *self.system.tensors) if learned else self.total(mu)

    def tile(self, mu: Tensor) -> Tensor:
        return self.modes.diagonal(mu).expand(*self._x.shape[:2], *self.modes.tile)

    def total(self, mu: Tensor) -> Tensor:
        found = self.modes.log_determinant(mu)
        return found.expand(
            len(self._x), 1 if self.system.mixes_channels else self._x.shape[1], *found.shape[2:]
        )

    def tile_gradients(
        self, weights: Tensor, impulse: Tensor, inputs: Sequence[Any], needs: Any
    ) -> Gradients:
        """Of the tile's entries at the impulse, times `weights`."""

        def entries(mu: Tensor, ratios: Tensor | None, *tensors: Tensor) -> Tensor:
            x = self.system.solve(False, None, over_ratios(impulse, ratios), mu, ratios, None, *tensors).x
            return (weights * fit(x * impulse, self.modes.tile)).sum()

        return gradients_of(entries, inputs, needs)

    def total_gradients(
        self, weights: Tensor, impulse: Tensor, inputs: Sequence[Any], needs: Any
    ) -> Gradients:
        """The impulse's term of those of the log-determinant, times `weights`."""
        # With w from the solve for ρ b = δ, the terms of d log det are
        #     ∂μ = ⟨w, A δ⟩/μ    ∂ρ = ⟨δ, Aᵀ w⟩/ρ    ∂A = −2 w δᵀ    ∂M = (M⁻¹ Aᵀ w) δᵀ
        system, linear = self.system, self.system.linear
        mu, ratios, *tensors = inputs
        of_a, of_m = system.split(tensors)
        a_needs, m_needs = system.split(needs[2:])
        w = system.solve(True, None, over_ratios(impulse, ratios), mu, ratios, None, *tensors).w
        assert w is not None
        w = w * (weights * (self._x.shape[2:].numel() // math.prod(self.modes.tile)))

        pull = linear.adjoint(w, of_a)
        own = dot(impulse, pull)
        grad_m: Gradients = [None] * len(of_m)
        if any(m_needs) and system.penalty is not None:
            grad_m = system.penalty.gradients(system.invert_metric(pull, of_m), impulse, of_m, m_needs)
        return [
            own.sum_to_size(mu.shape) / mu if needs[0] else None,
            own.sum_to_size(ratios.shape) / ratios if needs[1] else None,
            *linear.gradients([(-2 * w, impulse)], of_a, a_needs),
            *grad_m,
        ]

    def impulses(self, mu: Tensor, ratios: Tensor | None, tensors: Sequence[Tensor]) -> Iterator[Tensor]:
        """Together they cover the tile once.

        Without a period, those that are far enough apart share a picture.
        """
        x, tile = self._x, self.modes.tile
        spacing = tile if tile != x.shape[2:] else self._reach(mu, ratios, tensors)
        channels: Sequence[Any] = range(x.shape[1]) if self.system.mixes_channels else [slice(None)]
        for channel, first in product(channels, product(*map(range, spacing))):
            impulse = x.new_zeros(x.shape)
            impulse[(slice(None), channel, *map(slice, first, tile, spacing))] = 1
            yield impulse

    @torch.no_grad()
    def _reach(self, mu: Tensor, ratios: Tensor | None, tensors: Sequence[Tensor]) -> Size:
        """How far a solve spreads the picture's middle along each axis; the whole size if that is far."""
        x = self._x
        source = x.new_zeros(x.shape)
        middle(source, _WIDEST_PHASE).copy_(middle(probe(x.shape, x), _WIDEST_PHASE))
        found = self.system.solve(False, None, source, mu, ratios, None, *tensors).x.abs()
        reached = found > _FADED * torch.finfo(x.dtype).eps * found.max()
        counts = [int(reached.movedim(dim, 0).flatten(1).any(1).sum()) for dim in spatial(x)]
        return tuple(n if count > n // 2 else count for count, n in zip(counts, x.shape[2:], strict=True))


class _Traced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, traces: Traces, diagonal: bool, *inputs: Any) -> Tensor:
        ctx.traces, ctx.diagonal = traces, diagonal
        ctx.save_for_backward(*inputs)
        return (traces.tile if diagonal else traces.total)(inputs[0]).clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        refuse_old_vmap(weights)
        traces = ctx.traces
        inputs = ctx.saved_tensors
        needs = ctx.needs_input_grad[2:]
        term = traces.tile_gradients if ctx.diagonal else traces.total_gradients
        found: Gradients = [None] * len(inputs)
        with no_autocast(weights):
            for impulse in traces.impulses(inputs[0], inputs[1], inputs[2:]):
                found = list(map(total, zip(found, term(weights, impulse, inputs, needs), strict=True)))
        return None, None, *found


class DisjointTraces:
    """The same where no two samples of y share a pixel of x, as for a mask or for binning.

    There is no metric.
    """

    def __init__(self, system: System, x: Tensor) -> None:
        self._linear = system.linear
        self._ones = x.new_ones(system.linear.low_shape(x.shape))

    @torch.no_grad()
    def holds(self) -> bool:
        """Then the signs of y's samples leave the magnitudes of Aᵀ y as they are."""
        signs = torch.where(probe(self._ones.shape, self._ones) > 0, self._ones, -1)
        return torch.equal(self._back(signs).abs(), self._back(self._ones).abs())

    def diagonal(self, mu: Tensor, ratios: Tensor | None) -> Tensor:
        values = self._values(ratios)
        root = torch.where(values > 0, values.where(values > 0, 1).rsqrt(), 0)
        seen = over_ratios(self._back(root).square(), ratios)
        left = over_ratios(self._back(root * (mu / (values + mu)).sqrt()).square(), ratios)
        return over_ratios(1 - seen + left, ratios).clamp_min(0)

    def log_determinant(self, mu: Tensor, ratios: Tensor | None) -> Tensor:
        return (self._values(ratios) / mu).log1p().sum(spatial(self._ones), keepdim=True)

    def _values(self, ratios: Tensor | None) -> Tensor:
        """The diagonal of A ρ⁻¹ Aᵀ, which is all of it."""
        return self._linear.apply(over_ratios(self._back(self._ones), ratios), self._linear.tensors)

    def _back(self, w: Tensor) -> Tensor:
        return self._linear.adjoint(w, self._linear.tensors)


def traces_of(system: System, x: Tensor, ratios: Tensor | None) -> Traces | DisjointTraces | None:
    """None where the solve iterates, or is exact through no structure that is known here."""
    with torch.no_grad():
        if not system.solver(x, ratios, None, system.tensors).exact:
            return None
        modes = system.modes(x, ratios)
    if modes is not None:
        return Traces(system, modes, x)
    return disjoint if system.penalty is None and (disjoint := DisjointTraces(system, x)).holds() else None
