"""Preconditioned conjugate gradients, for the systems that no basis diagonalises."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class ConvergenceWarning(UserWarning):
    """Conjugate gradients stopped before they reached their tolerance."""


@dataclass(frozen=True)
class CG:
    """When to stop, and where to start."""

    max_iter: int = 1000
    tol: float | None = None
    """Relative residual. None is a few roundings of the dtype."""
    start: Tensor | None = None
    reduction: float = 0.0
    """Also stop once the first residual has shrunk by this factor: enough inside an outer iteration."""

    def __call__(self, matrix: Map, precondition: Map, b: Tensor, dims: tuple[int, ...]) -> Tensor:
        """Solve matrix(w) = b. Each system spans `dims`, and stops on its own."""

        def dot(u: Tensor, v: Tensor) -> Tensor:
            return (u * v).sum(dims, keepdim=True)

        # Squares of small gradients would underflow, so solve for a right-hand side of size 1.
        unit = b.abs().amax(dims, keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)
        b = b / unit
        w = torch.zeros_like(b) if self.start is None else self.start / unit
        r = b if self.start is None else b - matrix(w)
        tol = 4 * torch.finfo(b.dtype).eps if self.tol is None else self.tol
        goal = torch.maximum(tol**2 * dot(b, b), self.reduction**2 * dot(r, r))
        direction, last = torch.zeros_like(b), torch.ones_like(goal)
        for _ in range(self.max_iter):
            active = dot(r, r) > goal
            if not active.any():
                break
            z = precondition(r)
            energy = dot(r, z)
            direction = z + torch.where(active, energy / last, 0) * direction
            image = matrix(direction)
            step = torch.where(active, energy / dot(direction, image), 0)
            w, r, last = w + step * direction, r - step * image, energy
        else:
            if (active := dot(r, r) > goal).any():
                residual = (dot(r, r) / dot(b, b))[active].max().sqrt()
                warnings.warn(
                    f"conjugate gradients stopped at a relative residual of {residual:.1e} after "
                    f"{self.max_iter} iterations, short of {tol:.1e}; raise mu, max_iter or tol",
                    ConvergenceWarning,
                    stacklevel=2,
                )
        return w * unit
