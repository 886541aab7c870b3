"""The built-in prior."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch._checks import whole
from fsr_torch._tensors import replicate
from fsr_torch.models.conditions import embedding

_MEAN, _GAIN = 0.45, 4.0
"""These bring photographs to about zero mean and unit variance."""


class UNet(nn.Module):
    """A residual U-Net that starts at half resolution, with `blocks[i]` blocks of `widths[i]` channels.

    It takes RGB pictures. With any other number of channels, each is a grey picture of its own.
    """

    def __init__(self, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()
        if not all(isinstance(v, Sequence) for v in (widths, blocks)) or not 0 < len(widths) == len(blocks):
            raise ValueError(
                f"widths and blocks must each list one number for every level, got {widths} and {blocks}"
            )
        self.widths = widths = [whole("widths", n) for n in widths]
        self.blocks = blocks = [whole("blocks", n, least=0) for n in blocks]
        self.head = nn.Conv2d(12, widths[0], 3, padding=1, bias=False)
        self.film = embedding(2 * widths[0])
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2, bias=False) for a, b in pairwise(widths))
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2, bias=False) for a, b in pairwise(widths))
        levels = list(zip(widths, blocks, strict=True))
        self.before = nn.ModuleList(_blocks(width, n // 2) for width, n in levels)
        self.after = nn.ModuleList(_blocks(width, n - n // 2) for width, n in levels)
        self.tail = _small(nn.Conv2d(widths[0], 12, 3, padding=1, bias=False), 0.05)

    def forward(self, x: Tensor, conditions: Tensor) -> Tensor:
        if x.shape[1] == 3:
            return x + self._correction(x, conditions)
        grey = x.flatten(0, 1)[:, None].expand(-1, 3, -1, -1)
        correction = self._correction(grey, conditions.repeat_interleave(x.shape[1], 0))
        return x + correction.mean(1).view(x.shape)

    def _correction(self, x: Tensor, conditions: Tensor) -> Tensor:
        (height, width), multiple, dtype = x.shape[2:], 2 ** len(self.widths), self.head.weight.dtype
        h = replicate((x - _MEAN) * _GAIN, (0, -width % multiple, 0, -height % multiple))
        # Channels last, in a way that vmap allows.
        h = F.pixel_unshuffle(h.to(dtype), 2).permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
        shift, gain = self.film(conditions.to(dtype))[..., None, None].chunk(2, 1)
        h = self._level(0, self.head(h) * (1 + gain) + shift)
        return F.pixel_shuffle(self.tail(h), 2)[..., :height, :width] / _GAIN

    def _level(self, i: int, h: Tensor) -> Tensor:
        h = self.before[i](h)
        if i < len(self.down):
            h = self.up[i](self._level(i + 1, self.down[i](h))).add_(h)
        return self.after[i](h)


class _Block(nn.Module):
    """Without biases, it treats a faint edge as it treats a strong one."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = _small(nn.Conv2d(width, width, 3, padding=1, bias=False), 0.3)

    def forward(self, h: Tensor) -> Tensor:
        return self.second(self.first(h).relu_()).add_(h)


def _blocks(width: int, count: int) -> nn.Module:
    return nn.Sequential(*(_Block(width) for _ in range(count)))


@torch.no_grad()
def _small(conv: nn.Conv2d, factor: float) -> nn.Conv2d:
    """Training starts near the identity."""
    if not conv.weight.is_meta:
        conv.weight.mul_(factor)
    return conv
