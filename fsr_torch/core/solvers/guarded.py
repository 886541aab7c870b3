"""A check on the solvers that fail in silence where A is singular."""

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.trials import gain
from fsr_torch.core.solvers.base import Request, Solution, Solver, over_ratios
from fsr_torch.core.solvers.least_squares import LeastSquares

_HARMLESS = 0.36
"""Rounding may be magnified by 1/eps to this power: 300 times in float32."""
_MOST_INHERENT = 1e4
"""A wide blur magnifies it by about ‖A‖/√μ whatever the solver. Up to this factor, that passes too."""


class Guarded(Solver):
    """Runs a fast solver, and turns to `LeastSquares` if rounding may have spoilt its x."""

    def __init__(self, fast: Solver, a: Matrix, x: Tensor) -> None:
        self._fast = fast
        self._safe = LeastSquares(a)
        self._gain = gain(a, x)
        self.exact = fast.exact

    def solve(self, request: Request) -> Solution:
        solution = self._fast.solve(request._replace(need_w=True))
        if not has_values(solution.x):
            return solution
        inherent = (3 * self._gain / request.mu.amin().sqrt()).clamp_max(_MOST_INHERENT)
        limit = inherent.clamp_min(torch.finfo(solution.x.dtype).eps ** -_HARMLESS)
        spoilt = (magnification(self._gain, request, solution) > limit).any()
        return self._safe.solve(request) if spoilt else solution


def magnification(gain: Tensor, request: Request, solution: Solution) -> Tensor:
    """For each sample, how much larger the terms of Aᵀ w are than x. Their rounding grows by as much."""
    assert solution.w is not None
    terms = gain * solution.w.flatten(1).norm(dim=1)
    if request.ratios is not None:
        terms = over_ratios(terms, request.ratios.flatten(1).mean(1))
    return terms / solution.x.flatten(1).norm(dim=1).maximum(request.b.flatten(1).norm(dim=1))
