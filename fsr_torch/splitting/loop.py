"""The ADMM loop: the paper's Algorithm 3."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from fsr_torch.closed_form.objective import working_dtype
from fsr_torch.closed_form.observation import dtype_of, observe
from fsr_torch.core.solvers.cg import ConvergenceWarning
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import as_real, check_observation, is_complex, wraps
from fsr_torch.splitting.fidelities import Fidelity, OnPairs
from fsr_torch.splitting.implicit import Accuracy, with_implicit_gradients
from fsr_torch.splitting.iteration import Iteration, State, norm
from fsr_torch.splitting.regularizers import Regularizer
from fsr_torch.splitting.terms import rounded_within
from fsr_torch.support.checks import check_device, check_images, real, whole
from fsr_torch.support.complex import from_pairs, paired, to_pairs
from fsr_torch.support.modes import eager
from fsr_torch.support.tensors import first_tensor, no_autocast, stand_in

_TOLERANCE = 1e-4
"""The default, and what an implicit run with `tol=0` is judged by."""


@dataclass(frozen=True)
class ADMMResult:
    """The state after an iteration. Pass it as `start` to go on from there."""

    x: Tensor
    iterations: int
    """Of this run."""
    converged: bool
    """Whether every sample has met the tolerance."""
    objective: Tensor
    """Each sample's data term plus weight·φ(T x), of shape (B,)."""
    _state: tuple[Any, ...] | None = field(default=None, repr=False, compare=False)


@eager("admm")
def admm(
    y: Tensor | Sequence[Tensor],
    op: Degradation,
    regularizer: Regularizer,
    mu: float | Tensor | None = None,
    max_iter: int = 200,
    tol: float = _TOLERANCE,
    *,
    confidence: Tensor | Sequence[Tensor | None] | None = None,
    fidelity: Fidelity | None = None,
    bounds: tuple[float | Tensor | None, float | Tensor | None] | None = None,
    start: Tensor | ADMMResult | None = None,
    callback: Callable[[ADMMResult], object] | None = None,
    implicit: bool = False,
) -> ADMMResult:
    """Minimise ½‖y − A x‖² + weight·φ(T x). Gradients flow through the iterations, or from the fixed point.

    With the splitting u = T x and the scaled dual d, an iteration is

        x = argmin ‖y − A x‖² + μ‖T x − (u − d)‖²     the closed form
        z = d + α T x + (1 − α) u                       α is 1.8 for the built-in convex terms, else 1
        u = prox(z, weight / μ),   d = z − u

    A confidence or another fidelity is one more splitting, of A x, and bounds are one of x. Each gets the
    same two updates with its own prox, and the x-step stays the closed form.

    Args:
        y: The observation, as in `solve`. If it is complex, the built-in terms act on the modulus.
        op: The operator A.
        regularizer: `TotalVariation`, `WaveletL1`, `PlugAndPlay` or your own `Regularizer`.
        mu: The weight of the splitting, as in `solve`. None chooses it for each sample.
        max_iter: The most iterations to run.
        tol: Stop once ‖T x − u‖ ≤ tol·‖x‖ for every sample, with the u that x was solved from. This bounds
            the primal and the dual residual. With 0, every iteration runs.
        confidence: A weight for each sample's data term, as in `solve`.
        fidelity: `Huber`, `Poisson` or your own `Fidelity`, in place of the squared error.
        bounds: The least and the largest value of x, which the result meets exactly. Either may be None.
        start: The first estimate, whose shape is the result's; or an earlier result, to go on exactly where
            that stopped. None is the solution under a gradient prior.
        callback: Gets the state after each iteration. It stops the loop by returning True.
        implicit: Take first derivatives from the fixed point, in memory that does not grow with the
            iterations. A run that has not converged then gives a `ConvergenceWarning`. Under total
            variation or wavelets they need a `tol` near 1e-6 to be right to a percent.

    Example:
        >>> x = torch.zeros(1, 1, 32, 32)
        >>> x[..., 8:20, 8:20] = 1
        >>> op = fsr.BlurDownsample(fsr.kernels.gaussian(7, 1.5), 2)
        >>> result = fsr.admm(op(x), op, fsr.TotalVariation(1e-4))
        >>> result.converged, bool((result.x - x).abs().mean() < 0.01)
        (True, True)
    """
    check_observation(op, y)
    _check_terms(regularizer, fidelity, implicit)
    max_iter = whole("max_iter", max_iter)
    tol = real("tol", tol, least=0)
    like = first_tensor(y)
    x, last = _given_start(start, like)
    term = regularizer._term(wraps(op))

    as_pairs = dtype_of(y).is_complex or is_complex(op) or (x is not None and x.is_complex())
    if as_pairs:
        if bounds is not None:
            raise ValueError(f"complex values have no order, so they take no bounds; got {bounds}")
        op, y, confidence = as_real(op, y, confidence)
        x = None if x is None else to_pairs(x)
        fidelity = None if fidelity is None else OnPairs(fidelity, y)

    dtype = dtype_of(y)
    records = torch.is_grad_enabled()
    with no_autocast(like):
        observed = observe(y, op, confidence, working_dtype(dtype, like, op, term.transform))
        shape = observed.shape if x is None else x.shape
        if as_pairs:
            term = term.on_pairs(len(shape))
            mu = paired(mu, 1 - len(shape))
        iteration = Iteration(observed, regularizer, term, mu, fidelity, bounds, stand_in(shape, observed.y))
        with torch.set_grad_enabled(records and not implicit):
            if last is not None:
                state = iteration.resumed(last)
            else:
                state = iteration.first(iteration.smooth_start() if x is None else x.to(observed.y.dtype))

    def result_of(state: State, count: int, converged: bool) -> ADMMResult:
        with no_autocast(like):
            x, objective = iteration.outcome(state)
        x = from_pairs(x.to(dtype)) if as_pairs else rounded_within(x, dtype, iteration.box)
        return ADMMResult(x, count, converged, objective, tuple(state))

    with torch.set_grad_enabled(records and not implicit):
        for count in range(1, regularizer._limit(max_iter, state.iterations) + 1):
            before = state
            state, gap = iteration(before)
            converged = tol > 0 and bool((gap <= tol * norm(state.x)).all())
            if (callback is not None and callback(result_of(state, count, converged)) is True) or converged:
                break
    if implicit and records:
        _check_convergence(gap / norm(state.x), tol or _TOLERANCE, count)
        state = _last_step_again(iteration, before, Accuracy(state.iterations, tol or _TOLERANCE))
    return result_of(state, count, converged)


def _last_step_again(iteration: Iteration, state: State, accuracy: Accuracy) -> State:
    """From the same state, now with the gradients of a fixed point."""
    state = state._replace(x=state.x.detach(), tx=state.tx.detach(), w=state.w.detach())

    def with_z(z: Sequence[Tensor]) -> State:
        return state._replace(z=dict(zip(state.z, z, strict=True)))

    def step(z: Sequence[Tensor]) -> list[Tensor]:
        return list(iteration(with_z(z))[0].z.values())

    z = with_implicit_gradients(step, [part.detach() for part in state.z.values()], accuracy)
    return iteration(with_z(z))[0]


def _check_convergence(gap: Tensor, tol: float, count: int) -> None:
    if (gap > tol).any():
        warnings.warn(
            f"admm has not converged in {count} iterations, so it has no fixed point to differentiate: "
            f"the gap is {gap.nan_to_num().max().item():.1e}, not {tol:.1e}; raise max_iter",
            ConvergenceWarning,
            stacklevel=4,
        )


def _given_start(start: Tensor | ADMMResult | None, y: Tensor) -> tuple[Tensor | None, State | None]:
    """The first estimate, and the rest of an earlier run."""
    if start is None:
        return None, None
    x, state = (start.x, start._state) if isinstance(start, ADMMResult) else (start, None)
    check_images("start", x, complex_too=True)
    check_device("start", x, "y", y)
    return x, None if state is None else State(*state)


def _check_terms(regularizer: object, fidelity: object, implicit: bool) -> None:
    if not isinstance(regularizer, Regularizer):
        raise TypeError(
            f"regularizer must be an fsr.Regularizer, got {type(regularizer).__name__}; "
            "use fsr.TotalVariation(weight), or wrap a denoiser in fsr.PlugAndPlay"
        )
    if fidelity is not None and not isinstance(fidelity, Fidelity):
        raise TypeError(
            f"fidelity must be an fsr.Fidelity, got {type(fidelity).__name__}; use fsr.Huber(delta)"
        )
    if implicit and regularizer._schedule(0) is not None:
        raise ValueError("a schedule has no fixed point; give one sigma, or leave out implicit=True")
