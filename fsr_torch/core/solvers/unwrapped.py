"""Open gradients under an operator that wraps around, where other iterations would take hundreds of steps."""

import torch
from torch import Tensor

from fsr_torch.core.solvers.base import Choose, Request, Solution, Solver
from fsr_torch.core.solvers.cg import conjugate_gradients
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.tensors import spatial


class Unwrapped(Solver):
    """Open gradients are circular ones whose targets across the border are free.

    Those targets then equal x's jumps. This iterates on them, with one circular solve in each step.
    """

    @staticmethod
    def claims(problem: Problem) -> bool:
        a, m = problem.a, problem.diagonal
        if m is None or not m.open_spacing or not a.wraps:
            return False
        return a.is_periodic or problem.acts_like_a_blur()

    def __init__(self, problem: Problem, choose: Choose) -> None:
        plain = problem.unweighted
        super().__init__(plain, choose)  # the circular solver takes care of the confidence
        a, m, x = plain.a, plain.m, plain.x
        assert m is not None
        circular = problem.remember("circular", lambda: Problem(a, m.circulant(tuple(x.shape[2:]), x), x))
        self._circular = choose(circular.weighted(problem.confidence, problem.weights))
        assert m.diagonal is not None
        self._spacing = m.diagonal.open_spacing
        # The root of the weights keeps the system symmetric.
        self._root = 1 if problem.weights is None else problem.weights.flatten(2).sqrt()

    def lacks_digits(self, request: Request) -> bool:
        return self._circular.lacks_digits(request)

    def _solve(self, request: Request) -> Solution:
        b, root, spacing = request.b, self._root, self._spacing
        dims = (1, 2) if 1 in self._problem.coupled_axes(request.mu) else (2,)

        def jumps(y: Tensor | None, b: Tensor) -> Tensor:
            x = self._circular.solve(request._replace(y=y, b=b, need_w=False)).x
            faces = [(x.select(d, 0) - x.select(d, -1)).flatten(2) / spacing[d - 2] for d in spatial(x)]
            return root * torch.cat(faces, 2)

        def matrix(targets: Tensor) -> Tensor:
            return targets - jumps(None, _spread(targets / root, b, spacing))

        targets = conjugate_gradients(matrix, torch.clone, jumps(request.y, b), dims, request.limits)
        return self._circular.solve(request._replace(b=b + _spread(targets / root, b, spacing)))


def _spread(targets: Tensor, like: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The adjoint of taking a picture's jumps."""
    out = like.new_zeros(like.shape)
    areas = [like.shape[2:].numel() // n for n in like.shape[2:]]
    for dim, face in zip(spatial(like), targets.split(areas, 2), strict=True):
        first, last = out.select(dim, 0), out.select(dim, -1)
        first.add_(face.view_as(first), alpha=1 / spacing[dim - 2])
        last.sub_(face.view_as(last), alpha=1 / spacing[dim - 2])
    return out
