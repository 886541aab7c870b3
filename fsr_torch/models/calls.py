"""What every network does with the arguments of its call, and with its result."""

from typing import Any

from torch import Tensor

from fsr_torch.closed_form.observation import dtype_of
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed

Call = tuple[Observed, Degradation, float | Tensor, Tensor | None]
"""y, the operator, the noise and the start."""


def plain_call(y: Observed, op: Any, noise: float | Tensor, start: Tensor | None) -> Call:
    """The same arguments, where `op` may be a wrapper such as `fsr_torch.deepinv.Physics`."""
    unwrap = getattr(op, "_plain_call", None)
    return (y, op, noise, start) if unwrap is None else unwrap(y, noise, start)


def in_dtype_of(y: Observed, x: Tensor) -> Tensor:
    """x in y's dtype, unless it is complex."""
    return x if x.is_complex() else x.to(dtype_of(y))
