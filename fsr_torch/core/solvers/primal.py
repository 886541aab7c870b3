"""Conjugate gradients on x, for operators whose Gram matrix is singular or has no known structure."""

import torch
from torch import Tensor

from fsr_torch.core.matrices.structure import Estimated
from fsr_torch.core.solvers.base import Choose, Request, Solution, Solver, times_weights
from fsr_torch.core.solvers.cg import Limits, conjugate_gradients, inner_product
from fsr_torch.core.solvers.preconditioners import primal_preconditioner
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.cache import lazy
from fsr_torch.support.compat import has_values
from fsr_torch.support.tensors import probe

_PASSES = 2
"""The data term is 1/μ times the other, which only a second pass then resolves."""
_SHARE_OF_DIGITS, _ROUGHEST = 0.6, 1e-3
"""The tolerance of one pass: this power of the whole one's, and at most that."""
_MOST_ROUNDING = 1e-3
"""The rounding of either term of the equations may be this share of the other term."""
_TINY = 1e-30


class Primal(Solver):
    """Iterates on the normal equations (AᵀA + μ W M) x = Aᵀ y + μ W b."""

    @staticmethod
    def claims(problem: Problem) -> bool:
        return problem.m is not None or isinstance(problem.a, Estimated)

    def __init__(self, problem: Problem, choose: Choose) -> None:
        super().__init__(problem, choose)
        self._preconditioner = primal_preconditioner(problem, choose)

    def _solve(self, request: Request) -> Solution:
        y, b, mu, limits, need_w = request
        a = self._problem.a
        if isinstance(a, Estimated):
            x = self._roughly(request, a)
        else:
            x = b.clone() if self._problem.m is None else torch.zeros_like(b)
            limits = limits._replace(tol=min(limits.tolerance(b) ** _SHARE_OF_DIGITS, _ROUGHEST))
            for _ in range(_PASSES):
                pull = times_weights(b - self._regularized(x), self._problem.weights)
                x += self._step(a.add_adjoint(pull, a.residual(y, x) / mu), mu, limits)
        return Solution(x, a.residual(y, x) / mu if need_w else None)

    def lacks_digits(self, request: Request) -> bool:
        """Only M holds what A does not see, and the reverse. So each must outweigh the other's rounding."""
        _, b, mu, limits, _ = request
        is_rough = limits.tolerance(b) >= _ROUGHEST or not limits.warn
        if is_rough or self._problem.m is None or not has_values(b):
            return False
        if isinstance(self._problem.a, Estimated):
            return False
        ratio = self._balance / mu
        return bool(ratio.maximum(1 / ratio).max() * torch.finfo(b.dtype).eps > _MOST_ROUNDING)

    @lazy
    def _balance(self) -> Tensor:
        """The μ at which both terms are about equally large."""
        problem = self._problem
        v = probe(problem.x.shape, problem.x)
        penalty = (v * times_weights(self._regularized(v), problem.weights)).sum() / v.square().sum()
        return problem.a.gain(problem.x).square() / penalty

    def _roughly(self, request: Request, estimate: Estimated) -> Tensor:
        """One short pass. What no sample sees converges slowly, so it starts from a good picture."""
        y, b, mu, limits, _ = request
        problem = self._problem
        right = times_weights(b, problem.weights)
        if y is not None:
            right = problem.a.add_adjoint(right, y / mu)
        x = b if problem.m is None else estimate.start
        image = self._multiply(x, mu)
        if problem.m is not None:  # the best multiple of the estimate
            dims = problem.coupled_axes(mu)
            share = inner_product(x, right, dims) / inner_product(x, image, dims).clamp_min(_TINY)
            x, image = share * x, share * image
        steps = min(limits.max_iter, estimate.steps)
        tolerance = min(limits.tol or 1, estimate.tolerance)
        return x + self._step(right - image, mu, Limits(steps, tolerance, warn=False, preconditioned=True))

    def _step(self, right: Tensor, mu: Tensor, limits: Limits) -> Tensor:
        """(AᵀA/μ + W M)⁻¹ right."""
        dims = self._problem.coupled_axes(mu)
        return conjugate_gradients(
            lambda x: self._multiply(x, mu), self._preconditioner(mu), right, dims, limits
        )

    def _multiply(self, x: Tensor, mu: Tensor) -> Tensor:
        penalty = times_weights(self._regularized(x), self._problem.weights)
        return torch.addcdiv(penalty, self._problem.a.normal(x), mu)

    def _regularized(self, x: Tensor) -> Tensor:
        """M x."""
        return x if self._problem.m is None else self._problem.m.multiply(x)
