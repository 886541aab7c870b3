"""The diagonal of (AᵀA/μ + W M)⁻¹ and the log-determinant of 1 + A (W M)⁻¹ Aᵀ/μ, with derivatives.

Their values come from the modes. Those are constants, so derivatives by anything but μ are taken as traces: a
sum of solves, one for each pixel of a period.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.linear import Gradients, gradients_of, total
from fsr_torch.core.autograd.system import System
from fsr_torch.core.geometry import Layout, unit_grids
from fsr_torch.core.matrices.channels import Mix
from fsr_torch.core.matrices.modes import Modes
from fsr_torch.core.solvers.base import Request, over_weights
from fsr_torch.support.cache import Cache
from fsr_torch.support.compat import refuse_old_vmap
from fsr_torch.support.tensors import Size, dot, fit, middle, needs_graph, no_autocast, probe, spatial

_FADED = 30
"""A response counts as over where it is below so many roundings of its peak."""
_WIDEST_PHASE = 4
"""It is measured from a patch of this side, since a solve may leave some pixels alone."""

_constants = Cache()


class Traces:
    """The traces of a system with modes, for pictures like x."""

    def __init__(self, system: System, modes: Modes, x: Tensor) -> None:
        self.system = system
        self.modes = modes
        self._x = x

    def diagonal(self, mu: Tensor) -> Tensor:
        """Shaped as x."""
        tensors = self.system.tensors
        tile = _Traced.apply(self, True, mu, *tensors) if needs_graph(*tensors) else self.tile(mu)
        repeats = [n // p for n, p in zip(self._x.shape[2:], self.modes.tile, strict=True)]
        return tile.repeat(1, 1, *repeats)

    def log_determinant(self, mu: Tensor) -> Tensor:
        """One for each linear system."""
        tensors = self.system.tensors
        return _Traced.apply(self, False, mu, *tensors) if needs_graph(*tensors) else self.total(mu)

    def tile(self, mu: Tensor) -> Tensor:
        return self.modes.diagonal(mu).expand(*self._x.shape[:2], *self.modes.tile)

    def total(self, mu: Tensor) -> Tensor:
        found = self.modes.log_determinant(mu)
        systems = 1 if self.system.mixes_channels else self._x.shape[1]
        return found.expand(len(self._x), systems, *found.shape[2:])

    def tile_gradients(
        self, grad: Tensor, impulse: Tensor, system: System, mu: Tensor, needs: Any
    ) -> Gradients:
        """Of the tile's entries at the impulse, times `grad`: by μ, and by the system's tensors."""

        def entries(mu: Tensor, *tensors: Tensor) -> Tensor:
            moved = system.with_tensors(tensors)
            x = moved.solve(Request(None, over_weights(impulse, moved.weights), mu)).x
            return (grad * fit(x * impulse, self.modes.tile)).sum()

        return gradients_of(entries, (mu, *system.tensors), needs)

    def total_gradients(
        self, grad: Tensor, impulse: Tensor, system: System, mu: Tensor, needs: Any
    ) -> Gradients:
        """The same for the impulse's term of the log-determinant."""
        # With w from the solve for W b = δ, the terms of d log det are
        #     ∂μ = ⟨w, A δ⟩/μ    ∂W = ⟨δ, Aᵀ w⟩/W    ∂A = −2 w δᵀ    ∂M = (M⁻¹ Aᵀ w) δᵀ
        weights = system.weights
        need_weights, _, a_needs, t_needs = system.split(needs[1:])
        w = system.solve(Request(None, over_weights(impulse, weights), mu, need_w=True)).w
        assert w is not None
        w = w * (grad * (self._x.shape[2:].numel() // math.prod(self.modes.tile)))

        pull = system.a.adjoint(w)
        own = dot(impulse, pull)
        return [
            own.sum_to_size(mu.shape) / mu if needs[0] else None,
            own.sum_to_size(weights.shape) / weights if need_weights and weights is not None else None,
            None,
            *system.a.gradients([(-2 * w, impulse)], a_needs),
            *system.t_gradients(over_m(system, pull) if any(t_needs) else pull, impulse, t_needs),
        ]

    def impulses(self, system: System, mu: Tensor) -> Iterator[Tensor]:
        """Pictures that together cover the tile once. Without a period, pixels far enough apart share one."""
        x, tile = self._x, self.modes.tile
        spacing = tile if tile != x.shape[2:] else self._reach(system, mu)
        channels: Sequence[Any] = range(x.shape[1]) if system.mixes_channels else [slice(None)]
        for channel, first in product(channels, product(*map(range, spacing))):
            impulse = x.new_zeros(x.shape)
            impulse[(slice(None), channel, *map(slice, first, tile, spacing))] = 1
            yield impulse

    @torch.no_grad()
    def _reach(self, system: System, mu: Tensor) -> Size:
        """How far a solve spreads the picture's middle along each axis; the whole size if that is far."""
        x = self._x
        source = x.new_zeros(x.shape)
        middle(source, _WIDEST_PHASE).copy_(middle(probe(x.shape, x), _WIDEST_PHASE))
        found = system.solve(Request(None, source, mu)).x.abs()
        reached = found > _FADED * torch.finfo(x.dtype).eps * found.max()
        counts = [int(reached.movedim(dim, 0).flatten(1).any(1).sum()) for dim in spatial(x)]
        return tuple(n if count > n // 2 else count for count, n in zip(counts, x.shape[2:], strict=True))


class _Traced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, traces: Traces, diagonal: bool, mu: Tensor, *tensors: Any) -> Tensor:
        ctx.traces, ctx.diagonal = traces, diagonal
        ctx.save_for_backward(mu, *tensors)
        return (traces.tile if diagonal else traces.total)(mu).clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        refuse_old_vmap(grad)
        traces = ctx.traces
        mu, *tensors = ctx.saved_tensors
        system = traces.system.with_tensors(tensors)
        needs = ctx.needs_input_grad[2:]
        term = traces.tile_gradients if ctx.diagonal else traces.total_gradients
        found: Gradients = [None] * len(needs)
        with no_autocast(grad):
            for impulse in traces.impulses(system, mu):
                found = list(map(total, zip(found, term(grad, impulse, system, mu, needs), strict=True)))
        return None, None, *found


class DisjointTraces:
    """`Traces` without a transform, where no two samples of y share a pixel, as for a mask or for binning."""

    def __init__(self, system: System, x: Tensor) -> None:
        self._a = system.a
        self._weights = system.weights
        self._ones = x.new_ones(system.a.low_shape(x.shape))

    @torch.no_grad()
    def holds(self) -> bool:
        """Whether no two share one. Then the signs of y leave the magnitudes of Aᵀ y as they are."""
        signs = torch.where(probe(self._ones.shape, self._ones) > 0, self._ones, -1)
        return torch.equal(self._a.adjoint(signs).abs(), self._a.adjoint(self._ones).abs())

    def diagonal(self, mu: Tensor) -> Tensor:
        a, weights, values = self._a, self._weights, self._values()
        root = torch.where(values > 0, values.where(values > 0, 1).rsqrt(), 0)
        seen = over_weights(a.adjoint(root).square(), weights)
        left = over_weights(a.adjoint(root * (mu / (values + mu)).sqrt()).square(), weights)
        return over_weights(1 - seen + left, weights).clamp_min(0)

    def log_determinant(self, mu: Tensor) -> Tensor:
        return (self._values() / mu).log1p().sum(spatial(self._ones), keepdim=True)

    def _values(self) -> Tensor:
        """The diagonal of A W⁻¹ Aᵀ, which is all of it."""
        return self._a.apply(over_weights(self._a.adjoint(self._ones), self._weights))


def traces_of(system: System, x: Tensor) -> Traces | DisjointTraces | None:
    """None where the solve iterates, or is exact through no structure that is known here."""
    with torch.no_grad():
        if system.confidence is not None or not system.solver(x).exact:
            return None
        modes = system.modes(x)
    if modes is not None:
        return Traces(system, modes, x)
    return disjoint if system.t is None and (disjoint := DisjointTraces(system, x)).holds() else None


def over_m(system: System, b: Tensor) -> Tensor:
    """M⁻¹ b, with derivatives. It is the solve for an A that sees nothing."""
    if system.t is None:
        return b
    channels = b.shape[1]
    zeros = _constants.get(b, channels, lambda: b.new_zeros(1, 1, channels))
    layout = Layout("circular", unit_grids(b.shape[2:]), channels=(channels, 1))
    blind = System(Elementary(Mix, layout, (zeros,), system.a.cache), system.t, shift=system.shift)
    return blind.solve(Request(None, b, b.new_ones((1,) * b.ndim))).x
