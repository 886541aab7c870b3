"""Preconditioned conjugate gradients, for the systems that no basis diagonalises."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.backends import backend_for
from fsr_torch.support.compat import has_values, is_exporting, is_making_fx
from fsr_torch.support.tensors import Map

State = tuple[Tensor, ...]
"""The count of steps, the solution, the residual, the direction, ⟨r, z⟩ of the last step, and ⟨r, r⟩."""


class ConvergenceWarning(UserWarning):
    """A solve has not reached its tolerance: conjugate gradients stopped short, or rounding is in the way."""


def warn_of_rounding(mu: float, dtype: torch.dtype) -> None:
    warnings.warn(
        f"with this operator and transform, rounding in {dtype} may spoil the solve for a mu of {mu:.1e}; "
        "bring mu nearer to 1, or give y and the operator float64",
        ConvergenceWarning,
        stacklevel=2,
    )


class Limits(NamedTuple):
    """When an iteration stops."""

    max_iter: int = 1000
    tol: float | None = None
    """Relative residual. None is a few roundings of the dtype."""
    warn: bool = True
    preconditioned: bool = False
    """Whether a residual is measured in the preconditioner's norm, which costs one more product with it."""

    def tolerance(self, x: Tensor) -> float:
        return 4 * torch.finfo(x.dtype).eps if self.tol is None else self.tol

    def report(self, residual: Tensor) -> None:
        """Warn that the limits were reached with this relative residual left."""
        if self.warn:
            warnings.warn(
                f"conjugate gradients did not converge within {self.max_iter} iterations: "
                f"the relative residual is {residual.max().item():.1e}, "
                f"not {self.tolerance(residual):.1e}; raise max_iter or tol, or regularise more with mu",
                ConvergenceWarning,
                stacklevel=2,
            )


def inner_product(u: Tensor, v: Tensor, dims: tuple[int, ...]) -> Tensor:
    """⟨u, v⟩ over the last axes `dims`, which stay as axes of length 1."""
    return backend_for(u).dot(u, v, dims)


def unit_of(b: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Squares of small gradients would underflow, so a right-hand side is first divided by this."""
    return b.abs().amax(dims, keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)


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

    def square_norm(r: Tensor) -> Tensor:
        return inner_product(r, precondition(r) if limits.preconditioned else r, dims)

    unit = unit_of(b, dims)
    b = (b / unit).contiguous()
    size = first = square_norm(b)
    if reference is not None:
        size = size.maximum(square_norm(reference / unit))
    goal = limits.tolerance(b) ** 2 * size

    def unfinished(*state: Tensor) -> Tensor:
        return (state[0] < limits.max_iter) & (state[-1] > goal).any()

    def step(count: Tensor, w: Tensor, r: Tensor, direction: Tensor, last: Tensor, left: Tensor) -> State:
        active = left > goal
        z = precondition(r)
        energy = inner_product(r, z, dims)
        direction = z.addcmul_(torch.where(active, energy / last, 0), direction)
        image = matrix(direction)
        length = torch.where(active, energy / inner_product(direction, image, dims), 0)
        if is_exporting():  # a graph's loop must not edit its state
            w, r = w.clone(), r.clone()
        w = w.addcmul_(length, direction)
        r = r.addcmul_(-length, image)
        return count + 1, *[v.contiguous() for v in (w, r, direction, energy, square_norm(r))]

    count = b.new_zeros((), dtype=torch.long)
    state: State = count, b.new_zeros(b.shape), b, b.new_zeros(b.shape), goal.new_ones(goal.shape), first
    if is_exporting():  # the loop stays in the graph, where it cannot warn
        return torch.while_loop(unfinished, step, state)[1] * unit
    if not has_values(b):
        return step(*state)[1]
    if is_making_fx():
        raise NotImplementedError(
            "this solve takes conjugate gradients, whose loop make_fx cannot record; "
            "use torch.export or torch.compile, or a blur that is circular or separable"
        )
    while unfinished(*state):
        state = step(*state)
    # A breakdown leaves NaN, which is not converged either, unless b already held it.
    short = ~(state[-1] <= goal) & goal.isfinite()
    if limits.warn and short.any():
        limits.report((state[-1] / size)[short].sqrt())
    return state[1] * unit
