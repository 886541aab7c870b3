"""Gradients of a fixed point z = f(z, θ), in memory that does not depend on how it was reached.

Since dz = J dz + ∂f dθ, a gradient g by z reaches θ as ∂fᵀ (1 − Jᵀ)⁻¹ g. The inverse is summed as
g + Jᵀ g + JᵀJᵀ g + …, which converges as the iteration itself does, and reuses the graph of one step.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from fsr_torch.core.solvers.cg import ConvergenceWarning
from fsr_torch.splitting.iteration import norm
from fsr_torch.support.compat import refuse_old_vmap

Step = Callable[[Sequence[Tensor]], Sequence[Tensor]]
_NEGLIGIBLE = 1e-4
"""The sum ends at a term of this share of it. A slow series has a hundred times that left."""
_ROUGH = 0.3
"""Total variation has slower terms still, which a point that is only nearly fixed gets wrong. So after twice
the run's iterations, the sum also ends at this times the root of the run's tolerance."""
_PATIENCE = 500
"""Or after so many terms, since the iterations of runs that go on from each other add up."""
_MOST_TERMS = 2000


class Accuracy(NamedTuple):
    """That of the run which found the fixed point."""

    iterations: int
    tol: float

    def suffices(self, terms: int, left: Tensor) -> bool:
        """`left` is each sample's last term, as a share of its sum."""
        rough = _ROUGH * self.tol**0.5 if terms >= min(2 * self.iterations, _PATIENCE) else 0
        return bool((left <= max(_NEGLIGIBLE, rough)).all())


def with_implicit_gradients(step: Step, z: Sequence[Tensor], accuracy: Accuracy) -> Sequence[Tensor]:
    """The fixed point z of `step`, with gradients to all else that the step reads."""
    moved = step(z)
    if not any(part.requires_grad for part in moved):
        return z
    free = [part.detach().requires_grad_() for part in z]
    return _FixedPoint.apply(free, step(free), accuracy, *moved)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: list[Tensor], image: list[Tensor], accuracy: Accuracy, *moved: Tensor) -> Any:
        ctx.z, ctx.image, ctx.accuracy = z, image, accuracy
        return tuple(part.detach() for part in z)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_old_vmap(*gradient)
        total = term = gradient
        for terms in range(1, _MOST_TERMS + 1):
            term = torch.autograd.grad(ctx.image, ctx.z, term, retain_graph=True, materialize_grads=True)
            total = tuple(a + b for a, b in zip(total, term, strict=True))
            left = _length(term) / _length(total).clamp_min(torch.finfo(term[0].dtype).tiny)
            if ctx.accuracy.suffices(terms, left):
                return None, None, None, *total
            if not left.isfinite().all():
                break
        warnings.warn(
            f"the implicit gradient did not converge: its last term was {left.max().item():.1e} of it; "
            "try another mu, or unroll with implicit=False",
            ConvergenceWarning,
            stacklevel=1,
        )
        return None, None, None, *total


def _length(parts: Sequence[Tensor]) -> Tensor:
    return torch.stack([norm(part) for part in parts]).norm(dim=0)
