"""Gradients of a fixed point z = f(z, θ), in memory that does not depend on how it was reached.

Since dz = J dz + ∂f dθ, a gradient g by z reaches θ as ∂fᵀ (1 − Jᵀ)⁻¹ g. The inverse is summed as
g + Jᵀ g + JᵀJᵀ g + …, which converges as the iteration itself does, and reuses the graph of one step.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from fsr_torch.core.solvers.cg import ConvergenceWarning
from fsr_torch.splitting.iteration import norm

Step = Callable[[Sequence[Tensor]], Sequence[Tensor]]
_TOLERANCE = 1e-4
"""The sum ends at a term of this share of it. A slow series has a hundred times that left."""
_LEAST_LIMIT = 2000
"""The sum may take so many terms, or as many as the run was allowed iterations."""


def with_implicit_gradients(step: Step, z: Sequence[Tensor], max_iter: int) -> Sequence[Tensor]:
    """The fixed point z of `step`, with gradients to all else that the step reads."""
    moved = step(z)
    if not any(part.requires_grad for part in moved):
        return z
    free = [part.detach().requires_grad_() for part in z]
    return _FixedPoint.apply(free, step(free), max(max_iter, _LEAST_LIMIT), *moved)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, z: list[Tensor], image: list[Tensor], limit: int, *moved: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.z, ctx.image, ctx.limit = z, image, limit
        return tuple(part.detach() for part in z)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        total = term = gradient
        for _ in range(ctx.limit):
            term = torch.autograd.grad(ctx.image, ctx.z, term, retain_graph=True, materialize_grads=True)
            total = tuple(a + b for a, b in zip(total, term, strict=True))
            left = _length(term) / _length(total).clamp_min(torch.finfo(term[0].dtype).tiny)
            if not (left > _TOLERANCE).any():
                break
        if not (left <= _TOLERANCE).all():
            warnings.warn(
                f"the implicit gradient did not converge: its last term was {left.max().item():.1e} of it; "
                "raise max_iter, try another mu, or unroll with implicit=False",
                ConvergenceWarning,
                stacklevel=1,
            )
        return None, None, None, *total


def _length(parts: Sequence[Tensor]) -> Tensor:
    return torch.stack([norm(part) for part in parts]).norm(dim=0)
