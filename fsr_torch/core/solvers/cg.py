"""Preconditioned conjugate gradients, for the systems that no basis diagonalises."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch._compat import has_values, is_exporting

Map = Callable[[Tensor], Tensor]


class ConvergenceWarning(UserWarning):
    """Conjugate gradients stopped before they reached their tolerance."""


class Limits(NamedTuple):
    """When to stop."""

    max_iter: int = 1000
    tol: float | None = None
    """Relative residual. None is a few roundings of the dtype."""
    warn: bool = True

    def tolerance(self, x: Tensor) -> float:
        return 4 * torch.finfo(x.dtype).eps if self.tol is None else self.tol


def conjugate_gradients(
    matrix: Map,
    precondition: Map,
    b: Tensor,
    dims: tuple[int, ...],
    limits: Limits,
    reference: Tensor | None = None,
) -> Tensor:
    """Solve matrix(w) = b. Each system spans the last axes `dims`, and stops on its own.

    `precondition` returns a new tensor. The residual is measured against b, or against `reference` if that is
    larger.
    """
    library = None if is_exporting() else native.kernel_for(b)

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return (u * v).sum(dims, keepdim=True) if library is None else native.dot(library, u, v, dims[0])

    def unfinished(
        count: Tensor, w: Tensor, r: Tensor, direction: Tensor, last: Tensor, left: Tensor
    ) -> Tensor:
        return (count < limits.max_iter) & (left > goal).any()

    def step(
        count: Tensor, w: Tensor, r: Tensor, direction: Tensor, last: Tensor, left: Tensor
    ) -> tuple[Tensor, ...]:
        active, z = left > goal, precondition(r)
        energy = dot(r, z)
        direction = z.addcmul_(torch.where(active, energy / last, 0), direction)
        image = matrix(direction)
        length = torch.where(active, energy / dot(direction, image), 0)
        w, r = (w.clone(), r.clone()) if is_exporting() else (w, r)  # a graph's loop must not edit its state
        w, r = w.addcmul_(length, direction), r.addcmul_(-length, image)
        return count + 1, *[v.contiguous() for v in (w, r, direction, energy, dot(r, r))]

    # Squares of small gradients would underflow, so solve for a right-hand side of size 1.
    unit = b.abs().amax(dims, keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)
    b = (b / unit).contiguous()
    left = dot(b, b)
    size = left if reference is None else left.maximum(dot(reference / unit, reference / unit))
    goal = limits.tolerance(b) ** 2 * size
    count = b.new_zeros((), dtype=torch.long)
    state: tuple[Tensor, ...] = (
        count,
        b.new_zeros(b.shape),
        b,
        b.new_zeros(b.shape),
        goal.new_ones(goal.shape),
        left,
    )
    if is_exporting():  # the loop stays in the graph, where it cannot warn
        return torch.while_loop(unfinished, step, state)[1] * unit
    if not has_values(b):
        return step(*state)[1]
    while unfinished(*state):
        state = step(*state)
    # A breakdown leaves NaN, which is not converged either, unless b already held it.
    short = ~(state[-1] <= goal) & goal.isfinite()
    if limits.warn and short.any():
        warnings.warn(
            f"conjugate gradients did not converge within {limits.max_iter} iterations: "
            f"the relative residual is {(state[-1] / size)[short].max().sqrt().item():.1e}, "
            f"not {limits.tolerance(b):.1e}; raise mu, max_iter or tol",
            ConvergenceWarning,
            stacklevel=2,
        )
    return state[1] * unit
