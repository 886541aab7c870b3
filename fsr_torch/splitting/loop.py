"""The ADMM loop: the paper's Algorithm 3."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from fsr_torch._checks import check_device, check_images, per_plane, per_sample, real, whole
from fsr_torch._modes import eager
from fsr_torch._tensors import first_tensor, no_autocast, stand_in
from fsr_torch.closed_form.observation import dtype_of, observe
from fsr_torch.closed_form.problem import working_dtype
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import check_observation, wraps
from fsr_torch.splitting.fidelities import Fidelity
from fsr_torch.splitting.guide import Guide
from fsr_torch.splitting.regularizers import Regularizer, Term
from fsr_torch.splitting.steps import XStep
from fsr_torch.splitting.terms import DataTerm, Splitting, box_of, rounded_within


@dataclass(frozen=True)
class ADMMResult:
    """The state after an iteration."""

    x: Tensor
    iterations: int
    converged: bool
    """Whether every sample has met the tolerance."""
    objective: Tensor
    """Each sample's data term plus weight·φ(T x), of shape (B,)."""


@eager("admm")
def admm(
    y: Tensor | Sequence[Tensor],
    op: Degradation,
    regularizer: Regularizer,
    mu: float | Tensor | None = None,
    max_iter: int = 200,
    tol: float = 1e-4,
    *,
    confidence: Tensor | Sequence[Tensor | None] | None = None,
    fidelity: Fidelity | None = None,
    bounds: tuple[float | Tensor | None, float | Tensor | None] | None = None,
    start: Tensor | None = None,
    callback: Callable[[ADMMResult], object] | None = None,
) -> ADMMResult:
    """Minimise ½‖y − A x‖² + weight·φ(T x). Gradients flow through the iterations.

    With the splitting u = T x and the scaled dual d, an iteration is

        x = argmin ‖y − A x‖² + μ‖T x − (u − d)‖²     the closed form
        z = d + α T x + (1 − α) u                       α is 1.8 for the built-in convex terms, else 1
        u = prox(z, weight / μ),   d = z − u

    A confidence or another fidelity is one more splitting, of A x, and bounds are one of x. Each gets the
    same two updates with its own prox, and the x-step stays the closed form.

    Args:
        y: The observation, as in `solve`.
        op: The operator A.
        regularizer: `TotalVariation`, `WaveletL1`, `PlugAndPlay` or your own `Regularizer`.
        mu: The weight of the splitting, as in `solve`. None chooses it for each sample.
        max_iter: The most iterations to run.
        tol: Stop once ‖T x − u‖ ≤ tol·‖x‖ for every sample, with the u that x was solved from. This bounds
            the primal and the dual residual. With 0, every iteration runs.
        confidence: A weight for each sample's data term, as in `solve`.
        fidelity: `Huber`, `Poisson` or your own `Fidelity`, in place of the squared error.
        bounds: The least and the largest value of x, which the result meets exactly. Either may be None.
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
    check_observation(op, y)
    like, dtype = first_tensor(y), dtype_of(y)
    if not isinstance(regularizer, Regularizer):
        raise TypeError(
            f"regularizer must be an fsr.Regularizer, got {type(regularizer).__name__}; "
            "use fsr.TotalVariation(weight), or wrap a denoiser in fsr.PlugAndPlay"
        )
    max_iter, tol = whole("max_iter", max_iter), real("tol", tol, least=0)
    if start is not None:
        check_images("start", start)
        check_device("start", start, "y", like)
    if fidelity is not None and not isinstance(fidelity, Fidelity):
        raise TypeError(
            f"fidelity must be an fsr.Fidelity, got {type(fidelity).__name__}; use fsr.Huber(delta)"
        )
    term = regularizer._term(wraps(op))
    with no_autocast(like):
        observed = observe(y, op, confidence, working_dtype(dtype, like, op, term.transform))
        guide = Guide(observed)
        x = stand_in(observed.shape if start is None else start.shape, observed.y)
        channels = x.shape[1] if term.transform is None else term.transform._channels(x)
        coefficients = stand_in((len(x), channels, *x.shape[2:]), x)
        weight, box = per_sample("weight", regularizer.weight, coefficients), box_of(bounds, x)
        if mu is None:
            mu = regularizer._default_mu(weight, guide.contrast, guide.pictures())
        mu = per_plane("mu", mu, coefficients)
        data = DataTerm(observed, guide, fidelity, x.ndim)
        x = guide.start(mu / data.weight) if start is None else start.to(x.dtype)
        x_step = XStep(observed, term.transform, mu / data.weight, x, regularizer._reduction, box is not None)

    y = x_step.problem.y
    step = _lead(weight / mu, x_step.tx)
    prior = Splitting(lambda: x_step.tx, partial(_prox, regularizer, term, step))
    fit = Splitting(x_step.image, data.prox) if data.is_split else None
    inside = None if box is None else Splitting(lambda: x_step.x, lambda z: z.clamp(*box))
    for iteration in range(1, max_iter + 1):
        target = prior.target()  # a denoiser may run under autocast
        with no_autocast(y):
            x_step(y if fit is None else fit.target(), target, None if inside is None else inside.target())
            gaps = [part.update(regularizer._relaxation) for part in (prior, fit, inside) if part is not None]
            converged = tol > 0 and bool((torch.stack([*map(_norm, gaps)]) <= tol * _norm(x_step.x)).all())
            last = converged or iteration == max_iter
            if not last and callback is None:
                continue
            x = x_step.x if box is None else x_step.x.clamp(*box)
            tx = x_step.tx if box is None else x_step.transformed(x)
            objective = data.value(x_step.image(x)) + _weighted(term.value(tx), weight)
            result = ADMMResult(rounded_within(x, dtype, box), iteration, converged, objective)
        if (callback is not None and callback(result) is True) or last:
            break
    return result


def _prox(regularizer: Regularizer, term: Term, step: Tensor, z: Tensor) -> Tensor:
    u = term.prox(z, step)
    if u.shape != z.shape:
        raise ValueError(
            f"{type(regularizer).__name__} turned shape {tuple(z.shape)} into {tuple(u.shape)}; "
            "expected its prox or denoiser to keep the shape"
        )
    return u.to(z.dtype)


def _weighted(terms: Tensor | None, weight: Tensor) -> Tensor | float:
    if terms is None:
        return 0.0
    terms = terms.view(-1, 1) if terms.ndim < 2 else terms
    return (_lead(weight, terms) * terms).flatten(1).sum(1)


def _lead(values: Tensor, like: Tensor) -> Tensor:
    """Reshape one value for each plane to broadcast against `like`."""
    return values.view(*values.shape[:2], *(1,) * (like.ndim - 2))


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x.detach().flatten(1), dim=1)
