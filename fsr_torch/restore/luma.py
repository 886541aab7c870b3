"""Solving for an RGB picture's luma alone."""

from torch import Tensor

_WEIGHTS = (0.299, 0.587, 0.114)  # BT.601
LUMA_NOISE = sum(w * w for w in _WEIGHTS) ** 0.5
"""The luma's noise over that of each colour."""


def luma_of(y: Tensor) -> Tensor:
    return (y * y.new_tensor(_WEIGHTS).view(3, *(1,) * (y.ndim - 2))).sum(1, keepdim=True)
