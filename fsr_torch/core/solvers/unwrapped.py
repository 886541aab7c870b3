"""Open gradients under an operator that wraps around, where other iterations would take hundreds of steps."""

import torch
from torch import Tensor

from fsr_torch._tensors import spatial
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.cg import conjugate_gradients


class Unwrapped(Solver):
    """Open gradients are circular ones whose targets across the border are free.

    Those then equal x's jumps, and this iterates on them. `circular` is the solver for circular gradients.
    """

    def __init__(self, circular: Solver, mixes_channels: bool) -> None:
        self._circular = circular
        self._dims = (1, 2) if mixes_channels else (2,)

    def solve(self, request: Request) -> Solution:
        b = request.b
        root = 1 if request.ratios is None else request.ratios.flatten(2).sqrt()  # keeps the system symmetric

        def jumps(y: Tensor | None, b: Tensor) -> Tensor:
            x = self._circular.solve(request._replace(y=y, b=b, need_w=False)).x
            return root * torch.cat([(x.select(d, 0) - x.select(d, -1)).flatten(2) for d in spatial(x)], 2)

        def matrix(targets: Tensor) -> Tensor:
            return targets - jumps(None, _spread(targets / root, b))

        targets = conjugate_gradients(matrix, torch.clone, jumps(request.y, b), self._dims, request.limits)
        return self._circular.solve(request._replace(b=b + _spread(targets / root, b)))


def _spread(targets: Tensor, like: Tensor) -> Tensor:
    """The adjoint of taking a picture's jumps."""
    out = like.new_zeros(like.shape)
    areas = [like.shape[2:].numel() // n for n in like.shape[2:]]
    for dim, face in zip(spatial(like), targets.split(areas, 2), strict=True):
        first, last = out.select(dim, 0), out.select(dim, -1)
        first += face.view_as(first)
        last -= face.view_as(last)
    return out
