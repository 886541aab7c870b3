"""The closed form, with conjugate gradients in place of the Gram matrix's inverse."""

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.core.solvers.base import Choose, Request, Solution, Solver
from fsr_torch.core.solvers.cg import Limits, conjugate_gradients
from fsr_torch.core.solvers.mean import MeanElimination
from fsr_torch.core.solvers.preconditioners import dual_preconditioner
from fsr_torch.core.solvers.primal import Primal
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.cache import lazy
from fsr_torch.support.compat import has_values
from fsr_torch.support.tensors import dot, origin, spatial

_FIRST_PASS = 1e-4
"""Under a transform, the relative residual at which the iteration starts afresh from what it has found."""
_CELL, _LEAST_SHARE = 8, 0.2
"""Gaps are fine if each cell of about so many pixels a side has this share of the mean confidence."""
_SMOOTHING = 1e-3
"""From about this μ on, times the pixels for each sample, the samples around a fine gap stand in for it."""


class Dual(Solver):
    """Iterates on (A Ψ Aᵀ + μ) w = y − A Ψ W b, where Ψ = (W M)⁻¹. Then x = Ψ (W b + Aᵀ w)."""

    @staticmethod
    def claims(problem: Problem) -> bool:
        if problem.m is None:
            return problem.a.unweighted.is_blur
        return problem.diagonal is not None and problem.acts_like_a_blur()

    def __init__(self, problem: Problem, choose: Choose) -> None:
        super().__init__(problem, choose)
        self._preconditioner = dual_preconditioner(problem, choose)
        if (m := problem.diagonal) is not None:
            a = problem.a
            self._psi = psi = m.filter(m.inverse_gains())
            self._constant = m.constant()
            image = a.apply(self._constant.expand(problem.x.shape).contiguous())
            self._mean = MeanElimination(lambda w: a.apply(psi(a.adjoint(w))), image, origin(m.values))
            pixels = problem.x.shape[2:].numel() / image.shape[2:].numel()
            self._least_mu = _SMOOTHING * pixels**2 * dot(image, image)
            self._choose = choose

    def _solve(self, request: Request) -> Solution:
        if self._problem.m is None:
            return self._without_transform(request)
        # The dual's preconditioner takes each gap for an edge. The primal's hardly notices them.
        if self._smooths_gaps(request.mu) and self._primal and not self._primal.lacks_digits(request):
            return self._primal._solve(request)
        return self._in_two_passes(request)

    def _smooths_gaps(self, mu: Tensor) -> bool:
        """Whether there is a confidence, and a μ that is large enough for `Primal`."""
        confidence = self._problem.confidence
        return confidence is not None and has_values(confidence) and bool((mu >= self._least_mu).all())

    @lazy
    def _primal(self) -> Primal | None:
        return Primal(self._problem, self._choose) if _has_fine_gaps(self._problem) else None

    def _without_transform(self, request: Request) -> Solution:
        y, prior, mu, limits, _ = request
        a, weights = self._problem.a, self._problem.weights

        def matrix(w: Tensor) -> Tensor:
            return a.gram(w, mu) if weights is None else a.apply(a.adjoint(w) / weights).addcmul_(w, mu)

        precondition = self._preconditioner(mu).inverse
        w = conjugate_gradients(
            matrix, precondition, a.residual(y, prior), self._problem.coupled_axes(mu), limits
        )
        return Solution(a.add_adjoint(prior, w) if weights is None else prior + a.adjoint(w) / weights, w)

    def _in_two_passes(self, request: Request) -> Solution:
        """Ψ b can dwarf x, and its rounding then spoils the right-hand side. The second pass mends that."""
        y, b, mu, limits, _ = request
        a = self._problem.a
        y = b.new_zeros(a.low_shape(b.shape)) if y is None else y
        inverse, _, typical = self._preconditioner(mu)

        def one_pass(y: Tensor, b: Tensor, limits: Limits, reference: Tensor | None) -> tuple[Tensor, Tensor]:
            r = a.residual(y, self._psi(b))
            w, mean = self._mean.solve(r, dot(self._constant, b), mu, inverse, typical, limits, reference)
            return self._psi(a.add_adjoint(b, w)).addcmul_(self._constant, mean), w

        if limits.tolerance(y) >= _FIRST_PASS:
            return Solution(*one_pass(y, b, limits, None))
        x, w = one_pass(y, b, limits._replace(tol=_FIRST_PASS, warn=False), None)
        image = a.apply(x)
        dx, dw = one_pass(y - image - mu * w, torch.zeros_like(x), limits, y.abs() + image.abs())
        return Solution(x.add_(dx), w.add_(dw))


def _has_fine_gaps(problem: Problem) -> bool:
    """Whether there is a confidence, and no region of x without."""
    a, confidence = problem.a.unweighted, problem.confidence
    if confidence is None or a.period is None or not a.is_known:
        return False
    confidence = a.adjoint(confidence.expand(a.low_shape(problem.x.shape)).contiguous())
    pool = F.adaptive_avg_pool2d if confidence.ndim == 4 else F.adaptive_avg_pool3d
    cells = pool(confidence, [max(n // _CELL, 1) for n in confidence.shape[2:]])  # type: ignore[arg-type]
    return bool((cells > _LEAST_SHARE * cells.mean(spatial(cells), keepdim=True)).all())
