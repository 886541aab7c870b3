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
    """When to stop."""

    max_iter: int = 1000
    tol: float | None = None
    """Relative residual. None is a few roundings of the dtype."""
    warn: bool = True

    def __call__(
        self,
        matrix: Map,
        precondition: Map,
        b: Tensor,
        dims: tuple[int, ...],
        reference: Tensor | None = None,
    ) -> Tensor:
        """Solve matrix(w) = b. Each system spans `dims`, and stops on its own.

        The residual is measured against b, or against `reference` if that is larger.
        """

        def dot(u: Tensor, v: Tensor) -> Tensor:
            return (u * v).sum(dims, keepdim=True)

        # Squares of small gradients would underflow, so solve for a right-hand side of size 1.
        unit = b.abs().amax(dims, keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)
        b = b / unit
        w, r = torch.zeros_like(b), b
        tol = 4 * torch.finfo(b.dtype).eps if self.tol is None else self.tol
        size = dot(b, b)
        if reference is not None:
            size = size.maximum(dot(reference / unit, reference / unit))
        goal = tol**2 * size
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
            if self.warn and (active := dot(r, r) > goal).any():
                residual = (dot(r, r) / size)[active].max().sqrt()
                warnings.warn(
                    f"conjugate gradients stopped at a relative residual of {residual:.1e} after "
                    f"{self.max_iter} iterations, short of {tol:.1e}; raise mu, max_iter or tol",
                    ConvergenceWarning,
                    stacklevel=2,
                )
        return w * unit
