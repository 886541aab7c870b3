"""The formula with a user's own `gram_inverse`, in plain calls that any tracer can follow."""

import torch
from torch import Tensor

from fsr_torch._compat import require
from fsr_torch._tensors import with_axes
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.trials import commutes_with_gains, gain
from fsr_torch.core.solvers.base import Request
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.core.solvers.formula import Formula
from fsr_torch.core.solvers.guarded import magnification

_MOST_ERROR = 1e-3
"""Rounding may reach this share of x."""
_MIXES = (
    "mu differs between channels that this operator mixes, which its gram_inverse cannot solve; "
    "call the solve eagerly, or build the operator with fsr.Periodic"
)
_SINGULAR = (
    "mu is too small for the gram_inverse of an operator with more samples than x; "
    "raise it, call the solve eagerly, or build the operator with fsr.Periodic"
)


def solve_by_plain_calls(a: Matrix, y: Tensor, prior: Tensor, mu: Tensor) -> Tensor:
    """An eager solve would turn to iterations where this one fails. A trace cannot, so it raises."""
    if mu.shape[1] > 1 and a.low_shape(prior.shape)[1] != prior.shape[1]:
        raise ValueError(_MIXES)
    request = Request(with_axes(y, prior.ndim), prior, mu, None, Limits(), True)
    solution = Formula(a).solve(request)
    x = solution.x
    if mu.shape[1] > 1:
        x = _unless(~commutes_with_gains(a.products, x.detach()), _MIXES, x)
    if a.is_tall(prior.shape):
        error = magnification(a, gain(a, x.detach()), request, solution, True) * torch.finfo(x.dtype).eps
        x = _unless((error > _MOST_ERROR).any(), _SINGULAR, x)
    return x


def _unless(fault: Tensor, message: str, x: Tensor) -> Tensor:
    """x, or an error. Where a tracer drops the error, NaN."""
    require(~fault, message)
    return x.masked_fill(fault, torch.nan)
