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

    def tolerance(self, like: Tensor) -> float:
        return 4 * torch.finfo(like.dtype).eps if self.tol is None else self.tol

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

        if b.is_meta:
            return precondition(b)

        def dot(u: Tensor, v: Tensor) -> Tensor:
            return (u * v).sum(dims, keepdim=True)

        # Squares of small gradients would underflow, so solve for a right-hand side of size 1.
        unit = b.abs().amax(dims, keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)
        b = b / unit
        w, r = torch.zeros_like(b), b
        tol = self.tolerance(b)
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
        # A breakdown leaves NaN, which is not converged either, unless b already held it.
        short = ~(dot(r, r) <= goal) & goal.isfinite()
        if self.warn and short.any():
            residual = (dot(r, r) / size)[short].max().sqrt()
            warnings.warn(
                f"conjugate gradients did not converge within {self.max_iter} iterations: the relative "
                f"residual is {residual:.1e}, not {tol:.1e}; raise mu, max_iter or tol",
                ConvergenceWarning,
                stacklevel=2,
            )
        return w * unit
