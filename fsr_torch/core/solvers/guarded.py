"""A check on the solvers that fail in silence where A is singular."""

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch._tensors import probe
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.trials import gain
from fsr_torch.core.solvers.base import Request, Solution, Solver, over_ratios
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.core.solvers.least_squares import LeastSquares

_HARMLESS = 0.29
"""Rounding may be magnified by 1/eps to this power: 100 times in float32."""
_MOST_INHERENT = 1e4
"""A wide blur magnifies it by about ‖A‖/√μ whatever the solver. Up to this factor, that passes too."""
_W_ERROR = 1e-3
"""In backward, w may hold rounding over μ.

Past this share, a few steps of `LeastSquares` try to do better.
"""
_FEW_STEPS = 50


class Guarded(Solver):
    """Runs a fast solver, and turns to `LeastSquares` if rounding may have spoilt its solution."""

    def __init__(self, fast: Solver, a: Matrix, x: Tensor) -> None:
        self._fast = fast
        self._a = a
        self._safe = LeastSquares(a)
        self._gain = gain(a, x)
        self.exact = fast.exact

    def solve(self, request: Request) -> Solution:
        if not has_values(request.b):
            return self._fast.solve(request)
        eps = torch.finfo(request.b.dtype).eps
        least_mu = request.mu.amin()
        backward = request.y is None and request.need_w
        if backward and not self.exact and eps * self._gain.square() > _W_ERROR * least_mu:
            few = Limits(min(request.limits.max_iter, _FEW_STEPS), request.limits.tol)
            solution, left = self._safe.attempt(request._replace(limits=few))
            if left is None:
                return solution

        solution = self._fast.solve(request._replace(need_w=True))
        inherent = (3 * self._gain / least_mu.sqrt()).clamp_max(_MOST_INHERENT)
        found = magnification(self._a, self._gain, request, solution, self.exact)
        spoilt = (found > inherent.clamp_min(eps**-_HARMLESS)).any()
        return self._safe.solve(request) if spoilt else solution


def magnification(a: Matrix, gain: Tensor, request: Request, solution: Solution, direct: bool) -> Tensor:
    """For each sample, about how many roundings x is off by.

    That is how much larger than x the terms of Aᵀ w are. For a `direct` solution it also checks
    μ w = y − A x, which a user's inverse may miss by cancelling.
    """
    x, w = solution
    assert w is not None
    size = _length(x).maximum(_length(request.b))
    uncancelled = a.products.adjoint(torch.where(probe(w.shape, w) > 0, w, -w))
    found = _length(over_ratios(uncancelled, request.ratios)) / size
    if not direct:
        return found
    miss = _length(a.products.residual(request.y, x) - request.mu * w) / torch.finfo(x.dtype).eps
    scale = gain * size if request.y is None else gain * size + _length(request.y)
    return found.maximum(miss / scale)


def _length(v: Tensor) -> Tensor:
    return v.flatten(1).norm(dim=1)
