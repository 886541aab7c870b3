"""Conjugate gradients for least squares (CGLS), which serve any A, whatever its shape and rank."""

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.solvers.base import Request, Solution, Solver, over_ratios
from fsr_torch.core.solvers.cg import inner_product, unit_of

_ROUNDINGS = 8
"""Aᵀ of a residual that no x can reduce is about this many roundings of ‖A‖ times that residual."""


class LeastSquares(Solver):
    """Iterates on x and w together, without a transform and without a preconditioner.

    Where A Aᵀ is singular, w grows as 1/μ, and Aᵀ w is lost in its rounding. Where AᵀA is singular, the
    normal equations divide rounding by μ. This method forms neither: x moves only along images under Aᵀ of
    residuals that never grow.
    """

    def __init__(self, a: Matrix) -> None:
        self._a = a

    def solve(self, request: Request) -> Solution:
        solution, left = self.attempt(request)
        if left is not None:
            request.limits.report(left)
        return solution

    def attempt(self, request: Request) -> tuple[Solution, Tensor | None]:
        """With the relative residuals that are left, if it did not converge."""
        y, prior, mu, ratios, limits, _ = request
        products = self._a.products
        dims = self._a.coupled(prior)

        def dot(u: Tensor, v: Tensor) -> Tensor:
            return inner_product(u, v, dims)

        r = products.residual(y, prior)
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
            slope = products.adjoint(r)
            descent = over_ratios(slope, ratios)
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
            image = products.apply(direction)
            curvature = dot(image, image)
            extent = dot(direction, direction if ratios is None else direction * ratios)
            largest = torch.where(active, largest.maximum(curvature / extent), largest)  # approaches ‖A‖²
            length = torch.where(active, energy / (curvature + mu * extent), 0)
            step.addcmul_(length, direction)
            w.addcmul_(length, w_direction)
            r = r - length * torch.addcmul(image, mu, w_direction)
            last = energy

        if y is not None:  # what no x explains belongs to w
            w += torch.where(unexplained, r / mu, 0)
        return Solution(torch.addcmul(prior, step, unit), w * unit), short
