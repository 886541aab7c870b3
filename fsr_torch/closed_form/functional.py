"""The closed form as a function."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch.closed_form.objective import Objective, dtype_for_mu, working_dtype
from fsr_torch.closed_form.observation import Observation, dtype_of, observe
from fsr_torch.closed_form.repeat import remember, solve_again
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.channels import MixChannels
from fsr_torch.operators.gradient import gradient_for
from fsr_torch.operators.interface import (
    as_real,
    check_observation,
    has_own_inverse,
    holds_pairs,
    is_complex,
    is_known,
    mixes_channels,
    sharp_shape,
    wraps,
)
from fsr_torch.operators.pairs import on_pairs
from fsr_torch.operators.penalty import check_transform, coefficient_stand_in, is_orthogonal, is_traceable
from fsr_torch.support.cache import Cache
from fsr_torch.support.checks import check_device, check_float, check_images, per_plane, real, whole
from fsr_torch.support.compat import is_exporting
from fsr_torch.support.complex import from_pairs, paired, to_pairs
from fsr_torch.support.modes import eager, fixed_sizes, tracing
from fsr_torch.support.tensors import (
    cast,
    each_tensor,
    first_tensor,
    is_map,
    no_autocast,
    spatial,
    stand_in,
    tensors_in,
)

_COLOUR_WEIGHT = 4.0
"""In a smooth solution, the gradient of a colour difference counts this many times that of the brightness.
It did best on mosaics of the Kodak pictures."""

_constants = Cache()


def solve(
    y: Tensor | Sequence[Tensor],
    prior: Tensor | Sequence[Tensor] | None,
    op: Degradation,
    mu: float | Tensor,
    transform: Degradation | None = None,
    *,
    confidence: Tensor | Sequence[Tensor | None] | None = None,
    max_iter: int = 1000,
    tol: float | None = None,
) -> Tensor:
    """Return argmin ‖y − A x‖² + μ‖x − prior‖², which is prior + Aᵀ (A Aᵀ + μ)⁻¹ (y − A prior).

    With a transform T the penalty is μ‖T x − prior‖². Derivatives of any order reach y, the prior, μ and the
    tensors of the operator and the transform.

    Args:
        y: The observation, as `op(x)` gives it: (B, C, h, w) or (B, C, d, h, w); (B, K, C, h, w) for frames;
            a tuple for a `Stack`. It may be complex, as may the prior and a kernel.
        prior: The estimate x̄, whose shape is the result's. None is bicubic interpolation of y, or a smooth
            solution where y is no picture of x's channels. With a transform it is an estimate of T x, and
            None is 0.
        op: The operator A.
        mu: A positive number, or a tensor that broadcasts to x; with a transform, to one band of T x. A map,
            with a value for each pixel, takes conjugate gradients. Other tensors' values are not checked.
        transform: `Gradient`, `Wavelet`, `FilterBank` or an operator; or `transform @ operator`.
        confidence: A weight of at least 0 for each sample's squared error, which broadcasts to y; for a
            `Stack`, one for each part. Where it is 0 the sample is missing, and y may be NaN. It takes
            conjugate gradients, and gets derivatives.
        max_iter: Limit for conjugate gradients, where there is no closed form. Reaching it gives a
            `ConvergenceWarning`.
        tol: Their relative residual; by default a few roundings of the dtype.

    Example:
        >>> op = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 4)
        >>> y = op(torch.rand(1, 3, 64, 64))
        >>> x = fsr.solve(y, None, op, mu=1e-8)
        >>> torch.allclose(op(x), y, atol=1e-5)
        True
    """
    is_plain = transform is None and confidence is None and tol is None
    if is_plain and (x := solve_again(y, prior, op, mu, max_iter)) is not None:
        return x
    limits = Limits(whole("max_iter", max_iter), None if tol is None else real("tol", tol, above=0))
    return _check_and_solve(y, prior, op, mu, transform, confidence, limits)


@fixed_sizes
def _check_and_solve(
    y: Any,
    prior: Any,
    op: Degradation,
    mu: Any,
    transform: Degradation | None,
    confidence: Any,
    limits: Limits,
) -> Tensor:
    dtype = check_arguments(y, prior, op, transform)
    as_pairs = dtype.is_complex or is_complex(op)
    if as_pairs:
        op, y, confidence = as_real(op, y, confidence)
        prior, mu, transform = _real_penalty(prior, mu, transform, op, y)
        dtype = dtype.to_real()

    like = first_tensor(y)
    with no_autocast(like):
        working = dtype_for_mu(working_dtype(dtype, like, op, transform), prior, op, mu, transform)
        observed = observe(y, op, confidence, working)
        x = solve_for(observed, prior, mu, transform, limits)
    if transform is None and confidence is None and not as_pairs:
        remember(y, prior, op, x.dtype)
    return from_pairs(cast(x, dtype)) if as_pairs else cast(x, dtype)


def check_arguments(y: Any, prior: Any, op: Degradation, transform: Degradation | None) -> torch.dtype:
    """Refuse those that `solve` cannot take. Returns the dtype of its result."""
    check_observation(op, y)
    check_transform(transform)
    if prior is None:
        return dtype_of(y)
    for part in tensors_in(prior) if transform is not None and isinstance(prior, (tuple, list)) else [prior]:
        (check_images if transform is None else check_float)("prior", part, complex_too=True)
        check_device("prior", part, "y", first_tensor(y))
    return (
        dtype_of(y) if dtype_of(prior) == dtype_of(y) else torch.promote_types(dtype_of(y), dtype_of(prior))
    )


def _real_penalty(
    prior: Any, mu: Any, transform: Degradation | None, op: Degradation, y: Any
) -> tuple[Any, Any, Degradation | None]:
    """The prior, μ and the transform for an operator and a y that `as_real` has made."""
    axes = prior.ndim if prior is not None and transform is None else len(sharp_shape(op, y))
    if prior is None:
        transform = None if transform is None else on_pairs(transform)
    elif transform is None:
        prior = to_pairs(prior)
    else:
        transform, prior, _ = as_real(transform, prior)
    return prior, paired(mu, 1 - axes), transform


def solve_for(
    observed: Observation, prior: Any, mu: float | Tensor, transform: Degradation | None, limits: Limits
) -> Tensor:
    """`solve`, for checked and real arguments. Callers turn autocast off."""
    prior = prior_for(observed, prior, mu, transform, limits)
    run = _solve_outside_the_graph if tracing() and not _stays_in_graph(observed, mu, transform) else _solve
    return run(observed, prior, mu, transform, limits)


def prior_for(
    observed: Observation, prior: Any, mu: float | Tensor, transform: Degradation | None, limits: Limits
) -> Any:
    """The given prior in the solve's dtype, or else the default one. Under a transform that is None."""
    if prior is not None:
        return each_tensor(lambda part: cast(part, observed.y.dtype), prior)
    return default_prior(observed, mu, limits) if transform is None else None


def default_prior(observed: Observation, mu: float | Tensor, limits: Limits) -> Tensor:
    """The interpolation of y, or else the smooth solution for the channels' least μ."""
    if (x := observed.interpolation()) is not None:
        return x
    if isinstance(mu, Tensor):
        shape = observed.shape
        mu = per_plane("mu", observed.for_x(mu, len(shape)), stand_in(shape, observed.y), maps=True)
        mu = mu.mean(spatial(mu), keepdim=True).amin(1, keepdim=True)
    return smooth_solution(observed, mu, limits)


def smooth_solution(observed: Observation, mu: float | Tensor, limits: Limits) -> Tensor:
    """x under a gradient prior. Where y does not show each channel, they are taken to have the same edges."""
    op, y = observed.op, observed.y
    channels = observed.shape[1]
    if channels == 1 or not mixes_channels(op) or holds_pairs(op):
        return solve_for(observed, None, mu, gradient_for(wraps(op)), limits)

    def colour_weights() -> Tensor:
        identity = torch.eye(channels, dtype=y.dtype, device=y.device)
        return _COLOUR_WEIGHT * identity + (1 - _COLOUR_WEIGHT) / channels

    weights = _constants.derive(y, channels, colour_weights)
    return solve_for(
        observed, None, mu, gradient_for(wraps(op), anchored=True) @ MixChannels(weights), limits
    )


def set_up(
    observed: Observation, prior: Any, mu: float | Tensor, transform: Degradation | None
) -> tuple[Objective, Tensor]:
    """The objective, and its right-hand side b. The prior shows the shape of x, if there is one."""
    if prior is None:
        b = observed.y.new_zeros(observed.shape)
    else:
        b = prior if transform is None else transform.adjoint(prior)
    mu = per_plane("mu", observed.for_x(mu, b.ndim), coefficient_stand_in(transform, b), maps=True)
    objective = Objective(observed, transform, mu, b)
    return objective, objective.right_side(prior) if prior is not None and objective.weighs_t else b


def _solve(
    observed: Observation, prior: Any, mu: float | Tensor, transform: Degradation | None, limits: Limits
) -> Tensor:
    objective, b = set_up(observed, prior, mu, transform)
    return objective.solve(objective.y, b, prior, limits)


_solve_outside_the_graph = eager(
    "a solve with your own operator, with this transform, a confidence or a map"
)(_solve)


def _stays_in_graph(observed: Observation, mu: float | Tensor, transform: Degradation | None) -> bool:
    """Whether the tracer that is at work can take this solve."""
    has_map = isinstance(mu, Tensor) and is_map(mu[(None,) * (observed.y.ndim - mu.ndim)])
    if observed.confidence is None and not has_map and is_orthogonal(transform):
        return is_known(observed.op) or has_own_inverse(observed.op)
    if is_exporting() or (has_map and transform is not None):
        return False
    return is_known(observed.op) and is_traceable(transform)
