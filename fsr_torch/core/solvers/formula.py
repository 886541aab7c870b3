"""The closed form."""

from fsr_torch.core.matrices.modes import Modes, SeparableModes
from fsr_torch.core.matrices.structure import Convolves
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.modes import tracing


class Formula(Solver):
    """x = prior + Aᵀ w, with w = (A Aᵀ + μ)⁻¹ (y − A prior), for an A that knows that inverse."""

    exact = True

    @staticmethod
    def claims(problem: Problem) -> bool:
        if not problem.a.is_known and (problem.x.is_cpu or problem.is_tall or tracing()):
            return False  # a user's A Aᵀ may be singular, so `LeastSquares` checks where that costs no wait
        return Formula.applies_to(problem)

    @staticmethod
    def applies_to(problem: Problem) -> bool:
        if problem.m is not None or problem.weights is not None or problem.a.root is not None:
            return False
        if problem.a.closed_form is not None:
            return True
        inverse = problem.gram_inverse()
        return inverse is not None and inverse.exact

    def _solve(self, request: Request) -> Solution:
        y, prior, mu, _, need_w = request
        a = self._problem.a
        if a.closed_form is not None:
            return Solution(*a.closed_form(y, prior, mu, need_w))
        inverse = self._problem.gram_inverse()
        assert inverse is not None
        w = inverse.apply(a.residual(y, prior), mu)
        return Solution(a.add_adjoint(prior, w), w)

    def modes(self, problem: Problem) -> Modes | None:
        matrices = a.axis_matrices() if isinstance(a := problem.a, Convolves) and not a.is_periodic else None
        return super().modes(problem) if matrices is None else SeparableModes(matrices, problem.x)
