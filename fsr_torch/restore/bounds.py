"""How far a result may leave the range of the samples around it.

Undoing a blur makes lines and points stronger than y shows them, so it must leave that range. But no detail
is hidden in a plateau, and what passes a plateau's level beside an edge is ringing.
"""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.support.tensors import local_max, spatial

_RESOLVED = 2 / 255
"""Differences far below this, on the 0–1 scale, are too faint for a prior to sharpen."""
_FEW_NEGATIVE = 0.01
"""Data in which a smaller share of the samples is below 0 is taken for light, which cannot be."""
_FAR = 1e9
_NEARBY = 2
"""Samples."""
_BY_CHANCE = 2
"""Noise alone lifts a peak above a plateau by about so many standard deviations."""


def local_bounds(
    y: Tensor, confidence: Tensor | None, noise: Tensor, reach: int, gain: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The least and the largest value of the result at each sample of y, which is on the 0–1 scale.

    A blur spreads a point over `reach` further samples on each side, and weakens it by at most `gain`.
    A missing sample sets no bound, and gets none.
    """

    def upper(values: Tensor) -> Tensor:
        if confidence is None:
            return _upper_bound(values, noise, reach, gain)
        known = confidence > 0
        return _upper_bound(values.where(known, -_FAR), noise, reach, gain).where(known, _FAR)

    return -upper(-y), upper(y)


def _upper_bound(y: Tensor, noise: Tensor, reach: int, gain: Tensor | float) -> Tensor:
    peak = local_max(y, _NEARBY + reach)
    plateau = local_max(-local_max(-y, 1 + reach), _NEARBY + 1 + reach)
    if reach:  # in so wide a window, a line may be brighter than a plateau that it is far from
        plateau = plateau.minimum(local_max(y, 1))
    height = (peak - plateau - _BY_CHANCE * noise).clamp_min(0)
    return peak + gain * height * height / (height + _RESOLVED)


def is_light(y: Tensor) -> Tensor:
    """Whether each channel is non-negative but for a few samples, (B, C, 1, 1)."""
    return (y < 0).float().mean(spatial(y), keepdim=True) < _FEW_NEGATIVE


def keep_sign(
    x: Tensor, y: Tensor, light: Tensor | None = None, enlarge: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """x, but not below 0 in the channels that are `light`, except beside y's own negative samples.

    By default y says which channels those are, and shows the same area as x. Otherwise `enlarge` takes y's
    grid to x's.
    """
    light = is_light(y) if light is None else light
    if not (x < 0).any() or not light.any():
        return x
    if light.all() and not (y < 0).any():
        return x.clamp_min(0)
    enlarge = enlarge or partial(F.interpolate, size=x.shape[2:], mode="nearest-exact")
    is_free = enlarge((local_max(y < 0, _NEARBY) | ~light).to(x.dtype)) > 0
    return torch.where(is_free, x, x.clamp_min(0))
