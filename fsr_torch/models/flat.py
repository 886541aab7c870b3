"""Where a picture is flat. A network that works on a coarser grid would leave a faint pattern there."""

import torch
from torch import Tensor

from fsr_torch.support.devices import pad
from fsr_torch.support.tensors import local_max

FLAT_SLOPE = 0.1 / 255
"""Neighbours that differ by less than this hold nothing to restore."""
ROUNDING = 1e-5
"""About what a solve in float32 leaves on a constant."""
RADIUS = 4


def detail(x: Tensor, flat_slope: Tensor, radius: int = RADIUS) -> Tensor:
    """0 where x is flat, rising to 1 where it is as steep as `flat_slope` within `radius`; 1 for 0."""
    x = x.detach()
    slopes = torch.zeros_like(x.real)
    for axis in range(1, x.ndim - 1):  # from the last
        slopes = slopes + pad(x.diff(dim=-axis).abs(), (0, 0) * (axis - 1) + (0, 1))
    # As in the U-Net, only RGB channels belong together.
    steepest = local_max(slopes.amax(1, keepdim=True) if x.shape[1] == 3 else slopes, radius)
    share = (steepest - ROUNDING) / flat_slope.clamp_min(ROUNDING)
    return torch.where(flat_slope > 0, share.clamp(0, 1), 1)
