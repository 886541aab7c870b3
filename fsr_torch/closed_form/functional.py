"""The closed form as a function."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._checks import check_device, check_float, check_images, per_plane, real, whole
from fsr_torch._compat import is_exporting
from fsr_torch._complex import from_pairs, paired, to_pairs
from fsr_torch._modes import eager, tracing
from fsr_torch._tensors import cast, each_tensor, first_tensor, is_map, no_autocast, spatial, stand_in
from fsr_torch.closed_form import prepared
from fsr_torch.closed_form.observation import Observation, dtype_of, observe
from fsr_torch.closed_form.problem import Problem, coefficient_stand_in, weighted, working_dtype
from fsr_torch.closed_form.traced import solve_by_plain_calls
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.channels import MixChannels
from fsr_torch.operators.interface import (
    check_observation,
    holds_pairs,
    is_complex,
    is_known,
    mixes_channels,
    sharp_shape,
    traceable_matrix,
    wraps,
)
from fsr_torch.operators.pairs import observation_as_pairs, on_pairs
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.gradient import gradient_for
from fsr_torch.transforms.of_operator import as_transform

_COLOUR_WEIGHT = 4.0
"""In a smooth solution, the gradient of a colour difference counts this many times that of the brightness.
It did best on mosaics of the Kodak pictures."""

_constants = Cache()


def solve(
    y: Tensor | Sequence[Tensor],
    prior: Tensor | Sequence[Tensor] | None,
    op: Degradation,
    mu: float | Tensor,
    transform: Transform | Degradation | None = None,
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
    plain = transform is None and confidence is None and tol is None
    if plain and (x := prepared.solve_again(y, prior, op, mu, max_iter)) is not None:
        return x

    check_observation(op, y)
    transform = as_transform(transform)
    limits = Limits(whole("max_iter", max_iter), None if tol is None else real("tol", tol, above=0))
    like, dtype = first_tensor(y), dtype_of(y)
    if prior is not None:
        check_prior(prior, transform, like)
        dtype = dtype if dtype_of(prior) == dtype else torch.promote_types(dtype, dtype_of(prior))
    if dtype.is_complex or is_complex(op):
        return _solve_complex(y, prior, op, mu, transform, confidence, limits)
    with no_autocast(like):
        observed = observe(y, op, confidence, working_dtype(dtype, like, op, transform))
        if not plain or prior is None or tracing():
            return cast(solve_for(observed, prior, mu, transform, limits), dtype)
        problem, b, _ = set_up(observed, cast(first_tensor(prior), observed.y.dtype), mu, None, limits)
        x = cast(problem.solve(problem.y, b, None), dtype)
        prepared.remember(problem, y, prior, op, mu)
        return x


def _solve_complex(
    y: Any, prior: Any, op: Degradation, mu: Any, transform: Transform | None, confidence: Any, limits: Limits
) -> Tensor:
    """As a real problem, in which each channel is a pair."""
    y, confidence = observation_as_pairs(op, y, confidence)
    op = on_pairs(op)
    if prior is not None:
        prior = to_pairs(prior) if transform is None else transform._as_pairs(prior)
    axes = prior.ndim if prior is not None and transform is None else len(sharp_shape(op, y))
    transform = None if transform is None else transform._on_pairs()
    options = {"confidence": confidence, "max_iter": limits.max_iter, "tol": limits.tol}
    return from_pairs(solve(y, prior, op, paired(mu, 1 - axes), transform, **options))


def solve_for(
    observed: Observation, prior: Any, mu: float | Tensor, transform: Transform | None, limits: Limits
) -> Tensor:
    """`solve`, for checked arguments. Callers turn autocast off."""
    if isinstance(prior, Tensor):
        prior = cast(prior, observed.y.dtype)
    elif prior is not None:
        prior = each_tensor(lambda part: cast(part, observed.y.dtype), prior)
    elif transform is None:
        prior = default_prior(observed, mu, limits)
    run = _solve_traced if tracing() else _solve
    return run(observed, prior, mu, transform, limits)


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

    weights = colour_weights() if tracing() else _constants.get(y, channels, colour_weights)
    return solve_for(
        observed, None, mu, gradient_for(wraps(op), anchored=True) @ MixChannels(weights), limits
    )


def check_prior(prior: Any, transform: Transform | None, y: Tensor) -> None:
    if isinstance(prior, (tuple, list)) and hasattr(transform, "op"):  # that of a `Stack`
        for part in prior:
            check_prior(part, transform, y)
        return
    (check_images if transform is None else check_float)("prior", prior, complex_too=True)
    check_device("prior", prior, "y", y)


def set_up(
    observed: Observation, prior: Any, mu: float | Tensor, transform: Transform | None, limits: Limits
) -> tuple[Problem, Tensor, Tensor]:
    """The problem; its right-hand side b, which is the prior or Tᵀ prior; and μ as a tensor."""
    b = _right_side(observed, prior, transform)
    mu = per_plane("mu", observed.for_x(mu, b.ndim), coefficient_stand_in(transform, b), maps=True)
    with_weights, rest = weighted(transform, mu)
    if with_weights is not transform:
        b = _right_side(observed, prior, with_weights)
    return Problem(observed, with_weights, rest, b, limits), b, mu


def _right_side(observed: Observation, prior: Any, transform: Transform | None) -> Tensor:
    if transform is None:
        return prior
    return observed.y.new_zeros(observed.shape) if prior is None else transform.adjoint(prior)


def _solve(
    observed: Observation, prior: Any, mu: float | Tensor, transform: Transform | None, limits: Limits
) -> Tensor:
    problem, b, _ = set_up(observed, prior, mu, transform, limits)
    return problem.solve(problem.y, b, prior, problem.confidence)


def _solve_traced(
    observed: Observation, prior: Any, mu: float | Tensor, transform: Transform | None, limits: Limits
) -> Tensor:
    """What can stay in a graph does, and the rest runs eagerly."""
    op = observed.op
    mapped = isinstance(mu, Tensor) and is_map(mu[(None,) * (observed.y.ndim - mu.ndim)])
    plain = observed.confidence is None and not mapped and (transform is None or transform._is_orthogonal)
    traceable = transform is None or (transform._is_traceable and not mapped)
    if is_known(op) and (plain or (traceable and not is_exporting())):
        return _solve(observed, prior, mu, transform, limits)
    if plain and (a := traceable_matrix(op, observed.given, b := _right_side(observed, prior, transform))):
        return solve_by_plain_calls(a, observed.y, b, per_plane("mu", observed.for_x(mu, b.ndim), b))
    return _solve_eagerly(observed, prior, mu, transform, limits)


_solve_eagerly = eager("a solve with your own operator, with this transform, a confidence or a map")(_solve)
