"""Small matrices are decomposed on the host, in float64, and their factors sent back to the device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fsr_torch.support.compat import has_values


def on_host(x: Tensor) -> Tensor:
    """A tensor without values gives ones, so that the shapes still come out right."""
    return x.cpu().double() if has_values(x) else torch.ones(x.shape, dtype=torch.float64, device="cpu")


def host() -> Tensor:
    """An empty tensor with the dtype and the device of the host's work."""
    return torch.empty(0, dtype=torch.float64, device="cpu")


def moved(x: Tensor, like: Tensor) -> Tensor:
    """x on that tensor's device and in its precision, whether x is real or complex."""
    if not has_values(x) and has_values(like):
        x = on_host(x)
    dtype = torch.promote_types(like.dtype, torch.complex64) if x.is_complex() else like.dtype
    if x.is_cpu:  # an accelerator may have no float64, so the host converts
        return x.to(dtype).contiguous().to(like.device)
    return x.to(like.device).to(dtype)


def decomposed(decompose: Callable[..., Any], matrices: Tensor, **options: Any) -> Any:
    """A function of `torch.linalg` on the host. A matrix that is not finite gives NaN for itself alone."""
    if (is_finite := matrices.isfinite().flatten(-2).all(-1)).all():
        return decompose(matrices, **options)

    def spoilt(part: Tensor) -> Tensor:
        return part.where(is_finite[(..., *[None] * (part.ndim - is_finite.ndim))], torch.nan)

    identity = torch.eye(*matrices.shape[-2:], dtype=matrices.dtype, device="cpu")
    found = decompose(matrices.where(is_finite[..., None, None], identity), **options)
    return spoilt(found) if isinstance(found, Tensor) else tuple(map(spoilt, found))


def solve_definite(matrices: Tensor, v: Tensor) -> Tensor:
    """Solve Hermitian, positive definite systems (…, n, n) for (…, n, k), without waiting for the host."""
    dtype = v.dtype
    if v.is_cpu:  # where float64 costs little
        matrices, v = (t.to(torch.promote_types(dtype, torch.float64)) for t in (matrices, v))
    factor, failed = torch.linalg.cholesky_ex(matrices)
    # A batched cholesky_solve goes through MAGMA, which waits for the host and cannot be captured.
    half = torch.linalg.solve_triangular(factor, v, upper=False)
    solution = torch.linalg.solve_triangular(factor.mH, half, upper=True).to(dtype)
    return solution.masked_fill(failed[..., None, None] != 0, torch.nan)
