"""The network that estimates a blur."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch._checks import whole
from fsr_torch.blind.family import NUMBERS, kernels_from
from fsr_torch.core.fourier import power
from fsr_torch.models.conditions import ROUNDING

WINDOW = 16
"""The side of the windows whose spectra it looks at, and so of the least picture."""
_HEADS, _BINS = 4, WINDOW * (WINDOW // 2 + 1)


class Guess(NamedTuple):
    kernel: Tensor
    """(B, 1, kh, kw)"""
    noise: Tensor
    """(B,): how far y should be trusted. It counts what the kernel cannot explain as noise."""
    bicubic: Tensor
    """(B,): the log-odds that y is a plain bicubic reduction."""


class BlurEstimator(nn.Module):
    """Reads a picture's blur from its edges, pooled by attention, and from its power spectrum."""

    def __init__(self, widths: Sequence[int] = (24, 48, 64), hidden: int = 192) -> None:
        super().__init__()
        self.widths, self.hidden = [whole("widths", n) for n in widths], whole("hidden", hidden)
        first, second, third = self.widths
        self.head = nn.Conv2d(2, first, 5)
        self.down = nn.ModuleList([nn.Conv2d(first, second, 3, 2, 1), nn.Conv2d(second, third, 3, 2, 1)])
        self.blocks = nn.ModuleList(
            _perceptron(nn.Conv2d(n, n, 3, padding=1), nn.Conv2d(n, n, 3, padding=1)) for n in (second, third)
        )
        self.values, self.attention = nn.Conv2d(third, 2 * third, 1), nn.Conv2d(third, _HEADS, 1)
        self.spectra = nn.Linear(3 * _BINS, third)
        self.mix = nn.Linear(3 * third + 4, hidden)
        self.think = _perceptron(nn.Linear(hidden, hidden), nn.Linear(hidden, hidden))
        self.out = nn.Linear(hidden, NUMBERS + 2)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, crops: Tensor, scales: Sequence[int]) -> Guess:
        """`crops` are (B, N, h, w): N pieces of each picture's brightness, on the 0–1 scale."""
        scale = min(math.prod(scales) ** 0.5, 4)
        condition = [max(1 - abs(scale - s), 0) for s in (1, 2, 3, 4)]
        spectra = self.spectra(_spectra(crops))
        h = self.mix(
            torch.cat([self._edges(crops), spectra, spectra.new_tensor(condition).expand(len(crops), -1)], 1)
        )
        out = self.out(F.silu(h + self.think(F.silu(h)))).to(crops.dtype)
        noise = (5 * (out[:, 0] / 5).tanh() - 5.5).exp()  # bounded, or a rare patch overflows the loss
        return Guess(kernels_from(out[:, 2:], scales), noise, 3 * out[:, 1])

    def _edges(self, crops: Tensor) -> Tensor:
        planes = crops.flatten(0, 1)[:, None]
        detail = planes - _mean(planes, 5)
        strength = (_mean(detail.square(), 7) + (2 * ROUNDING) ** 2).sqrt()
        h = torch.cat([detail / strength, strength.log() / 2 + 2], 1)
        h = F.silu(self.head(h.contiguous(memory_format=torch.channels_last)))
        for down, block in zip(self.down, self.blocks, strict=True):
            h = down(h)
            h = F.silu(h + block(F.silu(h)))
        values, scores = (
            layer(h).unflatten(0, crops.shape[:2]).movedim(1, 2).flatten(2)
            for layer in (self.values, self.attention)
        )
        return (F.silu(values).unflatten(1, (_HEADS, -1)) * scores.softmax(2)[:, :, None]).sum(3).flatten(1)


def _perceptron(first: nn.Module, second: nn.Module) -> nn.Module:
    return nn.Sequential(first, nn.SiLU(), second)


def _mean(x: Tensor, n: int) -> Tensor:
    x = F.pad(x, [n // 2] * 4, "replicate")
    return x.unfold(2, n, 1).sum(-1).unfold(3, n, 1).sum(-1) / n**2


def _spectra(crops: Tensor) -> Tensor:
    """The log power at each frequency: of the typical window, of the strong ones, and of the sharp ones."""
    windows = crops.unfold(2, WINDOW, WINDOW // 2).unfold(3, WINDOW, WINDOW // 2).flatten(1, 3)
    taper = (
        torch.linspace(0, math.pi, WINDOW + 2, dtype=crops.dtype, device=crops.device)[1:-1].sin().square()
    )
    windows = (windows - windows.mean((2, 3), keepdim=True)) * (taper[:, None] * taper / taper.square().sum())
    energy = power(torch.fft.rfft2(windows)).flatten(2) + (ROUNDING / 4) ** 2
    logs = energy.log()
    sharp = (logs.mean(2, keepdim=True)).softmax(1)
    return torch.cat([logs.mean(1), energy.mean(1).log(), (sharp * logs).sum(1)], 1) / 4 + 2.5
