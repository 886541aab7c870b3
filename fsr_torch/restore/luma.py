"""Solving for an RGB picture's luma alone."""

from typing import Any

from torch import Tensor

_WEIGHTS = (0.299, 0.587, 0.114)  # BT.601
LUMA_NOISE = sum(w * w for w in _WEIGHTS) ** 0.5
"""The luma's noise over that of each colour."""


def luma_of(y: Tensor) -> Tensor:
    return (y * y.new_tensor(_WEIGHTS).view(3, *(1,) * (y.ndim - 2))).sum(1, keepdim=True)


def as_solved(y: Tensor, noise: Any, luma: bool) -> tuple[Tensor, Any]:
    """y itself, or its luma; and the noise of that."""
    if not luma or y.shape[1] != 3:
        return y, noise
    return luma_of(y), None if noise is None else noise * LUMA_NOISE
