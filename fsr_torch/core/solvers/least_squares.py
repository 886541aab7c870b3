"""Conjugate gradients for least squares (CGLS), which serve any A, whatever its shape and rank."""

import torch
from torch import Tensor

from fsr_torch.core.matrices.custom import commutes_with_gains
from fsr_torch.core.solvers.base import Choose, Request, Solution, Solver, over_weights, times_weights
from fsr_torch.core.solvers.cg import Limits, inner_product, unit_of
from fsr_torch.core.solvers.circulant import circulant_normal_inverse
from fsr_torch.core.solvers.dual import Dual
from fsr_torch.core.solvers.formula import Formula
from fsr_torch.core.solvers.preconditioners import gram_inverse
from fsr_torch.core.solvers.primal import Primal
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.cache import lazy
from fsr_torch.support.compat import has_values, require
from fsr_torch.support.modes import tracing
from fsr_torch.support.tensors import probe

_ROUNDINGS = 8
"""Aᵀ of a residual that no x can reduce is about this many roundings of ‖A‖ times that residual."""
_HARMLESS = 0.29
"""A faster solver may magnify rounding by 1/eps to this power: 100 times in float32."""
_MOST_INHERENT = 1e4
"""A wide blur magnifies it by about ‖A‖/√μ whatever the solver. Up to this factor, that passes too."""
_W_ERROR, _FEW_STEPS = 1e-3, 50
"""In backward, a faster solver's w holds rounding over μ. Past this share, so many steps go first."""
_MOST_TRACED_ERROR = 1e-3
"""Under a tracer, which cannot turn to iterations, rounding may reach this share of x."""
MIXES_CHANNELS = (
    "mu differs between channels that this operator mixes, which its gram_inverse cannot solve; "
    "call the solve eagerly, or build the operator with fsr.Periodic"
)
_SINGULAR = (
    "mu is too small for the gram_inverse of an operator with more samples than x; "
    "raise it, call the solve eagerly, or build the operator with fsr.Periodic"
)


class LeastSquares(Solver):
    """Iterates on x and w together, without a transform and without a preconditioner.

    Where A Aᵀ is singular, w grows as 1/μ, and Aᵀ w is lost in its rounding. Where AᵀA is singular, the
    normal equations divide rounding by μ. This method forms neither: x moves only along images under Aᵀ of
    residuals that never grow.

    It is slow. So a faster method goes first wherever A has an inverse to offer, and its result stands unless
    it has magnified rounding errors too much.
    """

    @staticmethod
    def claims(problem: Problem) -> bool:
        return problem.m is None

    def __init__(self, problem: Problem, choose: Choose) -> None:
        super().__init__(problem, choose)
        self._faster = _faster_method(problem, choose)
        self.exact = self._faster is not None and self._faster.exact

    def _solve(self, request: Request) -> Solution:
        if self._faster is not None and self.exact and tracing():
            return self._checked_in_graph(self._faster._solve(request), request)
        solution = None if self._faster is None else self._by_faster_method(self._faster, request)
        if solution is not None:
            return solution
        solution, left = self._iterate(request)
        if left is not None:
            request.limits.report(left)
        return solution

    def _by_faster_method(self, faster: Solver, request: Request) -> Solution | None:
        """The faster method's solution, or None if it has magnified rounding errors too much."""
        if not has_values(request.b):
            return faster._solve(request)
        gain = self._gain
        eps = torch.finfo(request.b.dtype).eps
        least_mu = request.mu.amin()
        is_backward = request.y is None and request.need_w
        if is_backward and not self.exact and eps * gain.square() > _W_ERROR * least_mu:
            few = Limits(min(request.limits.max_iter, _FEW_STEPS), request.limits.tol)
            solution, left = self._iterate(request._replace(limits=few))
            if left is None:
                return solution

        solution = faster._solve(request._replace(need_w=True))
        inherent = (3 * gain / least_mu.sqrt()).clamp_max(_MOST_INHERENT)
        inaccurate = self._magnification(request, solution) > inherent.clamp_min(eps**-_HARMLESS)
        return None if inaccurate.any() else solution

    def _checked_in_graph(self, solution: Solution, request: Request) -> Solution:
        """The solution by a user's own inverse, or an error. Where a tracer drops the error, NaN."""
        a, x = self._problem.a, solution.x
        faults = {}
        if request.mu.shape[1] > 1:
            faults[MIXES_CHANNELS] = ~commutes_with_gains(a, x.detach())
        if self._problem.is_tall:
            error = self._magnification(request, solution) * torch.finfo(x.dtype).eps
            faults[_SINGULAR] = (error > _MOST_TRACED_ERROR).any()
        for message, fault in faults.items():
            require(~fault, message)
            x = x.masked_fill(fault, torch.nan)
        return Solution(x, solution.w)

    def _magnification(self, request: Request, solution: Solution) -> Tensor:
        """For each sample, about how many roundings x is off by.

        That is how much larger than x the terms of Aᵀ w are. A user's inverse may also miss μ w = y − A x,
        by cancelling.
        """
        a, (x, w) = self._problem.a, solution
        assert w is not None
        size = _length(x).maximum(_length(request.b))
        uncancelled = a.adjoint(torch.where(probe(w.shape, w) > 0, w, -w))
        found = _length(over_weights(uncancelled, self._problem.weights)) / size
        if not self.exact:
            return found
        miss = _length(a.residual(request.y, x) - request.mu * w) / torch.finfo(x.dtype).eps
        scale = self._gain * size if request.y is None else self._gain * size + _length(request.y)
        return found.maximum(miss / scale)

    @lazy
    def _gain(self) -> Tensor:
        return self._problem.a.gain(self._problem.x)

    def _iterate(self, request: Request) -> tuple[Solution, Tensor | None]:
        """The solution, with the relative residuals that are left, if it did not converge."""
        y, prior, mu, limits, _ = request
        a, weights = self._problem.a, self._problem.weights
        dims = self._problem.coupled_axes(mu)

        def dot(u: Tensor, v: Tensor) -> Tensor:
            return inner_product(u, v, dims)

        r = a.residual(y, prior)
        unit = unit_of(r, dims)
        r = r / unit  # from here on it is y − A x − μ w
        step, w = torch.zeros_like(prior), torch.zeros_like(r)
        direction, w_direction = torch.zeros_like(step), torch.zeros_like(w)
        first = dot(r, r)
        tolerance = limits.tolerance(r) ** 2
        floor = (_ROUNDINGS * torch.finfo(r.dtype).eps) ** 2
        largest = torch.zeros_like(first)
        last = torch.ones_like(first)
        goal = short = None

        for count in range(limits.max_iter + 1):
            slope = a.adjoint(r)
            descent = over_weights(slope, weights)
            energy, left = dot(slope, descent), dot(r, r)
            if goal is None:  # a given tolerance also bounds the residual of the normal equations
                goal = energy * (0 if limits.tol is None else tolerance)
            unexplained = left > tolerance * first
            active = unexplained & (energy > goal.maximum(floor * largest * left))
            if not has_values(r) or not active.any():
                break
            if count == limits.max_iter:
                short = (energy / (largest * first))[active].sqrt()
                break
            memory = torch.where(active, energy / last, 0)
            direction = torch.addcmul(descent, memory, direction)
            w_direction = torch.addcmul(r, memory, w_direction)
            image = a.apply(direction)
            curvature = dot(image, image)
            extent = dot(direction, times_weights(direction, weights))
            largest = torch.where(active, largest.maximum(curvature / extent), largest)  # approaches ‖A‖²
            length = torch.where(active, energy / (curvature + mu * extent), 0)
            step.addcmul_(length, direction)
            w.addcmul_(length, w_direction)
            r = r - length * torch.addcmul(image, mu, w_direction)
            last = energy

        if y is not None:  # what no x explains belongs to w
            w += torch.where(unexplained, r / mu, 0)
        return Solution(torch.addcmul(prior, step, unit), w * unit), short


def _faster_method(problem: Problem, choose: Choose) -> Solver | None:
    """A solver that does not claim the problem, since A may be singular, but that is usually right."""
    if Formula.applies_to(problem):
        return Formula(problem, choose)
    if problem.is_tall:
        return None if circulant_normal_inverse(problem, choose) is None else Primal(problem, choose)
    if problem.a.root is None and gram_inverse(problem, choose) is None:
        return None
    return Dual(problem, choose)


def _length(v: Tensor) -> Tensor:
    return v.flatten(1).norm(dim=1)
