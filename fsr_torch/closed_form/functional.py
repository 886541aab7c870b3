"""The closed form as a function."""

import torch
from torch import Tensor

from fsr_torch._checks import check_device, check_float, check_images, per_plane, real, whole
from fsr_torch._modes import eager, tracing
from fsr_torch._precision import for_routes
from fsr_torch._tensors import cast, no_autocast, working
from fsr_torch.closed_form.system import build_system, precise
from fsr_torch.operators.access import check_operator, interpolate, linearize, mismatch, routed, sharp_shape
from fsr_torch.operators.base import Degradation, Routed
from fsr_torch.operators.routes.cg import CG
from fsr_torch.transforms.base import Transform, check_transform
from fsr_torch.transforms.gradient import Gradient
from fsr_torch.transforms.wavelet import Wavelet


def solve(
    y: Tensor,
    prior: Tensor | None,
    op: Degradation,
    mu: float | Tensor,
    transform: Transform | None = None,
    *,
    max_iter: int = 1000,
    tol: float | None = None,
) -> Tensor:
    """Return argmin ‖y − A x‖² + μ‖x − prior‖², which is prior + Aᵀ (A Aᵀ + μ)⁻¹ (y − A prior).

    With a transform T the penalty is μ‖T x − prior‖². Derivatives of any order reach y, the prior, μ and the
    tensors of the operator and the transform.

    Args:
        y: The observation, (B, C, h, w) or (B, C, d, h, w).
        prior: The estimate x̄, whose shape is the result's. None is bicubic interpolation of y.
            With a transform it is an estimate of T x, and None is 0.
        op: The operator A.
        mu: A positive number, or a tensor that broadcasts to (B, C, 1, 1). A tensor's values are not checked.
        transform: `Gradient`, `Wavelet` or `FilterBank`.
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
    cg = CG(whole("max_iter", max_iter), None if tol is None else real("tol", tol, above=0))
    dtype = y.dtype
    if prior is not None:
        (check_images if transform is None else check_float)("prior", prior)
        check_device("prior", prior, "y", y)
        dtype = dtype if prior.dtype == dtype else torch.promote_types(dtype, prior.dtype)
    y = working(cast(y, dtype))
    with no_autocast(y):
        if not tracing():
            x = _solve(y, prior, op, mu, transform, cg)
        elif routed(op) and (transform is None or _traceable(transform)):
            x = _solve_traced(y, prior, op, mu, transform, cg)
        else:
            x = _solve_eagerly(y, prior, op, mu, transform, cg)
    return cast(x, dtype)


def _solve(
    y: Tensor, prior: Tensor | None, op: Degradation, mu: float | Tensor, transform: Transform | None, cg: CG
) -> Tensor:
    y = precise(for_routes(y) if routed(op) else y, transform)
    b = _target(y, prior, op, transform)
    return build_system(op, linearize(op, y, b), transform, b, cg)(y, b, per_plane("mu", mu, y))[0]


_solve_eagerly = eager("a solve with your own operator or with this transform")(_solve)


def _traceable(transform: Transform) -> bool:
    return type(transform) is Wavelet or (type(transform) is Gradient and not torch.compiler.is_exporting())


def _solve_traced(
    y: Tensor, prior: Tensor | None, op: Routed, mu: float | Tensor, transform: Transform | None, cg: CG
) -> Tensor:
    from fsr_torch.tracing import solve

    b = _target(y, prior, op, transform)
    if b.ndim != y.ndim or op._low(tuple(b.shape[2:]), b) != y.shape:
        raise mismatch(op, y, b)
    return solve(op, y, b, per_plane("mu", mu, y), cg, getattr(transform, "padding", None))


def _target(y: Tensor, prior: Tensor | None, op: Degradation, transform: Transform | None) -> Tensor:
    """The b of `System`."""
    if transform is None:
        return interpolate(op, y) if prior is None else cast(prior, y.dtype)
    return y.new_zeros(sharp_shape(op, y)) if prior is None else transform.adjoint(cast(prior, y.dtype))
