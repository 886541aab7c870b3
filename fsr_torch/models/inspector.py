"""The network that judges how far a picture is from a plain reduction with white noise."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.models.conditions import ROUNDING
from fsr_torch.support.tensors import local_max, local_mean

WIDTHS = 24, 48, 64
_HIDDEN, _HEADS = 128, 4
NOISE_UNIT = 1.5 / 255
"""It predicts log(1 + noise / this), so that faint noise matters little."""


class Findings(NamedTuple):
    fit_logit: Tensor
    """(B,)"""
    log_noise: Tensor
    """(B,): of noise of any kind, such as grain, dither or a codec's error."""
    features: Tensor
    """Of each crop, at half resolution. Training reads the flaws' places from them."""

    @property
    def fit(self) -> Tensor:
        """How much of what undoing the reduction adds to interpolation is right. 1 is all, 0 none."""
        return self.fit_logit.sigmoid()

    @property
    def noise(self) -> Tensor:
        return self.log_noise.clamp_min(0).expm1() * NOISE_UNIT


class Inspector(nn.Module):
    """Looks for halos, jagged edges and the like, and pools what it finds over a picture's crops."""

    def __init__(self) -> None:
        super().__init__()
        first, second, third = WIDTHS
        self.head = nn.Conv2d(8, first, 3, padding=1)
        self.down = nn.ModuleList([nn.Conv2d(first, second, 3, 2, 1), nn.Conv2d(second, third, 3, 2, 1)])
        self.blocks = nn.ModuleList(_Block(n) for n in (second, third))
        self.values = nn.Conv2d(third, _HIDDEN, 1)
        self.attention = nn.Conv2d(third, _HEADS, 1)
        self.out = nn.Sequential(nn.Linear(_HIDDEN, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, 2))

    def forward(self, crops: Tensor) -> Findings:
        """`crops` are (B, N, 3, h, w), on the 0–1 scale."""
        h = _features(crops.flatten(0, 1)).contiguous(memory_format=torch.channels_last)
        features = self.blocks[0](self.down[0](F.silu(self.head(h))))
        h = self.blocks[1](self.down[1](features))
        values, scores = (
            layer(h).unflatten(0, crops.shape[:2]).movedim(1, 2).flatten(2)
            for layer in (self.values, self.attention)
        )
        pooled = (F.silu(values).unflatten(1, (_HEADS, -1)) * scores.softmax(2)[:, :, None]).sum(3)
        fit_logit, log_noise = self.out(pooled.flatten(1)).to(crops.dtype).unbind(1)
        return Findings(fit_logit, log_noise, features)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, h: Tensor) -> Tensor:
        return h + self.second(F.silu(self.first(F.silu(h))))


def _features(x: Tensor) -> Tensor:
    """(N, 8, h, w), of order 1 whatever the contrast is."""
    red, green, blue = x.split(1, 1)
    brightness = (red + green + blue) / 3
    channels = torch.cat([brightness, red - brightness, blue - brightness], 1)
    detail = channels - local_mean(channels, 2)
    strength = (local_mean(detail.square().sum(1, keepdim=True), 2) + (2 * ROUNDING) ** 2).sqrt()

    # An edge's steepness and its halos show beside the range of values around it.
    least, most = -local_max(-brightness, 3), local_max(brightness, 3)
    height = (4 * brightness - 2 * (least + most)) / (most - least + 8 * ROUNDING)
    is_clipped = ((x <= 0) | (x >= 1)).to(x.dtype).mean(1, keepdim=True)
    steps = [(brightness - brightness.roll(1, dim)).abs() for dim in (2, 3)]
    is_flat = [(1 - step / (2 * ROUNDING)).clamp_min(0) for step in steps]
    return torch.cat([detail / strength, strength.log() / 2 + 2, height, is_clipped, *is_flat], 1)
