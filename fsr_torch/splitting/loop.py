"""The ADMM loop: the paper's Algorithm 3."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import check_observation
from fsr_torch.splitting.fidelities import Fidelity, check_fidelity
from fsr_torch.splitting.iteration import Method
from fsr_torch.splitting.progress import warn_of_divergence, warn_of_short_unrolling, warn_unless_fixed
from fsr_torch.splitting.regularizers import Regularizer
from fsr_torch.splitting.result import ADMMResult, extended_history
from fsr_torch.splitting.run import Run
from fsr_torch.splitting.schedules import as_schedule
from fsr_torch.support.checks import real, whole
from fsr_torch.support.modes import eager

_TOLERANCE = 1e-4
"""The default, and what an implicit run with `tol=0` is judged by."""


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
    dual: bool | None = None,
    relaxation: float | None = None,
    mu_schedule: Sequence[float | Tensor] | Tensor | Callable[[int], float | Tensor] | None = None,
    history: bool = False,
) -> ADMMResult:
    """Minimise ½‖y − A x‖² + weight·φ(T x). Gradients flow through the iterations, or from the fixed point.

    With the splitting u = T x and the scaled dual d, an iteration is

        u = prox(T x + d, weight / μ)
        d = d + T x − u
        x = argmin ‖y − A x‖² + μ‖T x − (u − d)‖²     the closed form
        d = d + (α − 1)(T x − u)                        α is the relaxation

    A confidence or another fidelity is one more splitting, of A x, and bounds are one of x. Each gets the
    same two updates with its own prox, and the x-step stays the closed form. A sample that blows up is
    named in a `ConvergenceWarning`, and in the result's `diverged`.

    Args:
        y: The observation, as in `solve`. If it is complex, the built-in terms act on the modulus.
        op: The operator A.
        regularizer: `TotalVariation`, `WaveletL1`, `PlugAndPlay` or your own `Regularizer`.
        mu: The weight of the splitting, as in `solve`. None chooses it for each sample.
        max_iter: The most iterations to run.
        tol: Stop once ‖T x − u‖ ≤ tol·‖x‖ for every sample, with the u that x was solved from. This bounds
            the primal and the dual residual; past ten times the default μ, tol shrinks as μ grows. Without
            a dual, the change of T x counts instead. With 0, every iteration runs.
        confidence: A weight for each sample's data term, as in `solve`.
        fidelity: `Huber`, `Poisson` or your own `Fidelity`, in place of the squared error.
        bounds: The least and the largest value of x, which the result meets exactly. Either may be None.
        start: The first estimate, whose shape is the result's; or an earlier result, to go on exactly where
            that stopped. None is the solution under a gradient prior.
        callback: Gets the state after each iteration. It stops the loop by returning True.
        implicit: Take first derivatives from the fixed point, in memory that does not grow with the
            iterations. A run that has not converged then gives a `ConvergenceWarning`. Under total
            variation or wavelets they need a `tol` near 1e-6 to be right to a percent.
        dual: False keeps d at 0, which is half-quadratic splitting. It nears the minimiser only as μ grows.
            None keeps a dual, except for a `PlugAndPlay` with a schedule.
        relaxation: α, above 0 and below 2. None is 1.8 for `TotalVariation` and `WaveletL1`, and otherwise 1,
            which is plain ADMM. Give one to compare regularisers under the same method.
        mu_schedule: In place of `mu`, a list with one for each iteration, whose last one stays; or a function
            of the iteration, which counts from 0 and on through `start`. The run does not stop for `tol`
            before the list's end, and never under a function. d is rescaled when μ changes.
        history: Keep the objective and both residuals of every iteration, in the result's `history`.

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
    method = _method(regularizer, mu, mu_schedule, dual, relaxation)
    run = Run(y, op, regularizer, method, confidence, fidelity, bounds, start, implicit)
    done, records = run.state.iterations, torch.is_grad_enabled()

    result = start if isinstance(start, ADMMResult) else None
    with torch.set_grad_enabled(records and not implicit):
        for _ in range(regularizer._limit(max_iter, done)):
            run.step()
            if history or callback is not None:
                earlier, result = result, run.result(tol)
                result = replace(result, history=extended_history(earlier, result) if history else None)
                if callback is not None and callback(result) is True:
                    break
            if run.may_stop(tol):
                break
    count = run.state.iterations - done
    if implicit and records:
        warn_unless_fixed(run.distance(), tol or _TOLERANCE, count)
        run.attach_implicit_gradients(tol or _TOLERANCE)

    result = replace(run.result(tol), history=result.history if history and result else None)
    warn_of_divergence(result.diverged, run.iteration.weight, result.mu, result.iterations)
    if not implicit and _is_cut_short(start, result, count):
        warn_of_short_unrolling(count)
    return result


def _method(
    regularizer: Regularizer,
    mu: float | Tensor | None,
    mu_schedule: object,
    dual: bool | None,
    relaxation: float | None,
) -> Method:
    if mu is not None and mu_schedule is not None:
        raise ValueError(f"got both mu={mu} and a mu_schedule; give one of them")
    own = regularizer._schedule()
    if relaxation is not None and real("relaxation", relaxation, above=0) >= 2:
        raise ValueError(
            f"relaxation must be below 2, where ADMM stops converging, got {relaxation}; try 1.8"
        )
    return Method(mu, as_schedule(mu_schedule) or own, own is None if dual is None else dual, relaxation)


def _is_cut_short(start: Tensor | ADMMResult | None, result: ADMMResult, count: int) -> bool:
    """Whether the gradients see fewer iterations than it took to converge."""
    x = start.x if isinstance(start, ADMMResult) else start
    if x is None or x.requires_grad or not result.x.requires_grad:
        return False
    if isinstance(start, ADMMResult):
        return (start.converged or result.converged) and count < start.iterations
    return result.converged and count == 1


def _check_terms(regularizer: object, fidelity: object, implicit: bool) -> None:
    if not isinstance(regularizer, Regularizer):
        raise TypeError(
            f"regularizer must be an fsr.Regularizer, got {type(regularizer).__name__}; "
            "use fsr.TotalVariation(weight), or wrap a denoiser in fsr.PlugAndPlay"
        )
    check_fidelity(fidelity)
    if implicit and regularizer._schedule() is not None:
        raise ValueError("a schedule has no fixed point; give one sigma, or leave out implicit=True")
