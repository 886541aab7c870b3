"""What `admm` returns."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

CURVES = ("objective", "primal_residual", "dual_residual")
_EMPTY = partial(torch.empty, 0)
"""For a result that a user builds from the first four fields."""


@dataclass(frozen=True)
class ADMMResult:
    """The state after an iteration. Pass it as `start` to go on from there.

    Attributes:
        x: The estimate.
        iterations: How many have run, with those of `start`.
        converged: Whether every sample has met the tolerance.
        objective: Each sample's data term plus weight·φ(T x), of shape (B,).
        diverged: Whether each sample has blown up, (B,). Its x is then of no use.
        primal_residual: ‖T x − u‖, (B,). Both residuals also count any further splittings.
        dual_residual: ‖μ Tᵀ (u − the u before)‖, (B,).
        u: The result of the prox that x was solved from, with the shape of T x.
        dual: The scaled dual d, with that shape. The Lagrange multiplier is μ d. Without a dual it is 0.
        mu: The last iteration's μ, with as many axes as x.
        history: With `history=True`, the objective and both residuals by their names, each (iterations, B).
            They are NaN for the iterations of a `start` that kept none.
    """

    x: Tensor
    iterations: int
    converged: bool
    objective: Tensor
    _state: tuple[Any, ...] | None = field(default=None, repr=False, compare=False)
    diverged: Tensor = field(default_factory=_EMPTY, repr=False)
    primal_residual: Tensor = field(default_factory=_EMPTY, repr=False)
    dual_residual: Tensor = field(default_factory=_EMPTY, repr=False)
    u: Tensor = field(default_factory=_EMPTY, repr=False)
    dual: Tensor = field(default_factory=_EMPTY, repr=False)
    mu: Tensor = field(default_factory=_EMPTY, repr=False)
    history: dict[str, Tensor] | None = field(default=None, repr=False)


def extended_history(earlier: ADMMResult | None, latest: ADMMResult) -> dict[str, Tensor]:
    """The curves of `earlier`, and one more point."""
    curves = {}
    for name in CURVES:
        point = getattr(latest, name).detach()[None]
        if earlier is not None and earlier.history is not None and earlier._state is not None:
            past = earlier.history[name].to(point)
        else:
            past = point.new_full((latest.iterations - 1, point.shape[1]), torch.nan)
        curves[name] = torch.cat([past, point])
    return curves
