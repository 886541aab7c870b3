"""The ADMM loop: the paper's Algorithm 3."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from fsr_torch._checks import check_device, check_images, per_plane, per_sample, real, whole
from fsr_torch._modes import eager
from fsr_torch._tensors import no_autocast, working
from fsr_torch.closed_form.problem import precise
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import check_operator, wraps
from fsr_torch.splitting.regularizers import Regularizer, Term
from fsr_torch.splitting.steps import XStep, contrast, smooth_start


@dataclass(frozen=True)
class ADMMResult:
    """The state after an iteration."""

    x: Tensor
    iterations: int
    converged: bool
    """Whether every sample has met the tolerance."""
    objective: Tensor
    """Each sample's ½‖y − A x‖² + weight·φ(T x), of shape (B,)."""


@eager("admm")
def admm(
    y: Tensor,
    op: Degradation,
    regularizer: Regularizer,
    mu: float | Tensor | None = None,
    max_iter: int = 200,
    tol: float = 1e-4,
    *,
    start: Tensor | None = None,
    callback: Callable[[ADMMResult], object] | None = None,
) -> ADMMResult:
    """Minimise ½‖y − A x‖² + weight·φ(T x). Gradients flow through the iterations.

    With the splitting u = T x and the scaled dual d, an iteration is

        x = argmin ‖y − A x‖² + μ‖T x − (u − d)‖²     the closed form
        z = d + α T x + (1 − α) u                       α is 1.8 for the built-in convex terms, else 1
        u = prox(z, weight / μ),   d = z − u

    Args:
        y: The observation, (B, C, h, w) or (B, C, d, h, w).
        op: The operator A.
        regularizer: `TotalVariation`, `WaveletL1`, `PlugAndPlay` or your own `Regularizer`.
        mu: The penalty, as in `solve`. None chooses it for each sample.
        max_iter: The most iterations to run.
        tol: Stop once ‖T x − u‖ ≤ tol·‖x‖ for every sample, with the u that x was solved from. This bounds
            the primal and the dual residual. With 0, every iteration runs.
        start: The first estimate, whose shape is the result's. None is the solution under a gradient prior.
        callback: Gets the state after each iteration. It stops the loop by returning True.

    Example:
        >>> x = torch.zeros(1, 1, 32, 32)
        >>> x[..., 8:20, 8:20] = 1
        >>> op = fsr.BlurDownsample(fsr.kernels.gaussian(7, 1.5), 2)
        >>> result = fsr.admm(op(x), op, fsr.TotalVariation(1e-4))
        >>> result.converged, bool((result.x - x).abs().mean() < 0.01)
        (True, True)
    """
    check_images("y", y)
    check_operator(op)
    if not isinstance(regularizer, Regularizer):
        raise TypeError(
            f"regularizer must be an fsr.Regularizer, got {type(regularizer).__name__}; "
            "use fsr.TotalVariation(weight), or wrap a denoiser in fsr.PlugAndPlay"
        )
    max_iter, tol = whole("max_iter", max_iter), real("tol", tol, least=0)
    if start is not None:
        check_images("start", start)
        check_device("start", start, "y", y)
    term = regularizer._term(wraps(op))
    dtype, y = y.dtype, precise(working(y), term.transform)
    weight = per_sample("weight", regularizer.weight, y)
    with no_autocast(y):
        mu = regularizer._penalty(y, weight, contrast(y, op)) if mu is None else per_plane("mu", mu, y)
        x = smooth_start(y, op, mu) if start is None else start.to(y.dtype)
        x_step = XStep(y, op, term.transform, mu, x, regularizer._reduction)

    z = x_step.tx
    step = _lead(weight / mu, z)
    for iteration in range(1, max_iter + 1):
        u = term.prox(z, step)
        if u.shape != z.shape:
            raise ValueError(
                f"{type(regularizer).__name__} turned shape {tuple(z.shape)} into {tuple(u.shape)}; "
                "expected its prox or denoiser to keep the shape"
            )
        with no_autocast(y):
            u = u.to(z.dtype)
            x_step(torch.lerp(z, u, 2))
            gap = x_step.tx - u
            z = torch.add(z, gap, alpha=regularizer._relaxation)
            converged = tol > 0 and bool((_norm(gap) <= tol * _norm(x_step.x)).all())
            last = converged or iteration == max_iter
            if not last and callback is None:
                continue
            result = ADMMResult(x_step.x.to(dtype), iteration, converged, _objective(x_step, term, weight))
        if (callback is not None and callback(result) is True) or last:
            break
    return result


def _objective(x_step: XStep, term: Term, weight: Tensor) -> Tensor:
    total = x_step.residual().to(weight.dtype).square().flatten(1).sum(1) / 2
    terms = term.value(x_step.tx)
    if terms is None:
        return total
    if terms.ndim < 2:
        terms = terms.view(-1, 1)
    return total + (_lead(weight, terms) * terms).flatten(1).sum(1)


def _lead(values: Tensor, like: Tensor) -> Tensor:
    """Reshape one value for each plane to broadcast against `like`."""
    return values.view(*values.shape[:2], *(1,) * (like.ndim - 2))


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x.detach().flatten(1), dim=1)
