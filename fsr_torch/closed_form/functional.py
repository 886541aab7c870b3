"""The closed form as a function."""

import torch
from torch import Tensor

from fsr_torch._checks import check_device, check_float, check_images, per_plane, real, whole
from fsr_torch._compat import is_exporting
from fsr_torch._modes import eager, tracing
from fsr_torch._tensors import cast, no_autocast, working
from fsr_torch.closed_form.missing import checked, filled
from fsr_torch.closed_form.problem import Problem, precise
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.core.solvers.formula import closed_form
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import (
    check_operator,
    interpolate,
    is_builtin,
    packed,
    sharp_shape,
    traceable_matrix,
)
from fsr_torch.transforms.base import Transform, check_transform


def solve(
    y: Tensor,
    prior: Tensor | None,
    op: Degradation,
    mu: float | Tensor,
    transform: Transform | None = None,
    *,
    confidence: Tensor | None = None,
    max_iter: int = 1000,
    tol: float | None = None,
) -> Tensor:
    """Return argmin ‖y − A x‖² + μ‖x − prior‖², which is prior + Aᵀ (A Aᵀ + μ)⁻¹ (y − A prior).

    With a transform T the penalty is μ‖T x − prior‖². Derivatives of any order reach y, the prior, μ and the
    tensors of the operator and the transform.

    Args:
        y: The observation, (B, C, h, w) or (B, C, d, h, w); for `Frames`, (B, K, C, h, w).
        prior: The estimate x̄, whose shape is the result's. None is bicubic interpolation of y.
            With a transform it is an estimate of T x, and None is 0.
        op: The operator A.
        mu: A positive number, or a tensor that broadcasts to (B, C, 1, 1). A tensor's values are not checked.
        transform: `Gradient`, `Wavelet` or `FilterBank`.
        confidence: A weight of at least 0 for each sample's squared error, which broadcasts to y. Where it is
            0 the sample is missing, and y may be NaN. It takes conjugate gradients, and gets derivatives.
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
    check_images("y", y)
    check_operator(op)
    check_transform(transform)
    limits = Limits(whole("max_iter", max_iter), None if tol is None else real("tol", tol, above=0))
    dtype = y.dtype
    if prior is not None:
        (check_images if transform is None else check_float)("prior", prior)
        check_device("prior", prior, "y", y)
        dtype = dtype if prior.dtype == dtype else torch.promote_types(dtype, prior.dtype)
    y = precise(working(cast(y, dtype)), transform)
    if confidence is not None:
        y, confidence = checked(confidence, y)
        confidence = packed(op, confidence)
    y = packed(op, y)
    with no_autocast(y):
        run, prior = _solve_traced if tracing() else _solve, None if prior is None else cast(prior, y.dtype)
        return cast(run(y, prior, op, per_plane("mu", mu, y), transform, confidence, limits), dtype)


def _solve(
    y: Tensor,
    prior: Tensor | None,
    op: Degradation,
    mu: Tensor,
    transform: Transform | None,
    c: Tensor | None,
    limits: Limits,
) -> Tensor:
    b = _target(y, prior, op, transform, c)
    return Problem(y, op, transform, b, limits).solve(y, b, mu, prior, c)


def _solve_traced(
    y: Tensor,
    prior: Tensor | None,
    op: Degradation,
    mu: Tensor,
    transform: Transform | None,
    c: Tensor | None,
    limits: Limits,
) -> Tensor:
    penalty = None if transform is None else transform._penalty(y)
    plain = penalty is None and c is None
    if is_builtin(op) and (plain or not (is_exporting() or (penalty is not None and penalty.tensors))):
        return _solve(y, prior, op, mu, transform, c, limits)
    if plain and (a := traceable_matrix(op, b := _target(y, prior, op, transform, c))) is not None:
        return closed_form(a, y, b, mu, limits, False)[0]
    return _solve_eagerly(y, prior, op, mu, transform, c, limits)


_solve_eagerly = eager("a solve with your own operator, with this transform or with a confidence")(_solve)


def _target(
    y: Tensor, prior: Tensor | None, op: Degradation, transform: Transform | None, c: Tensor | None
) -> Tensor:
    """The b of `System`."""
    if transform is None:
        return interpolate(op, filled(y, c)) if prior is None else prior
    return y.new_zeros(sharp_shape(op, y)) if prior is None else transform.adjoint(prior)
