"""The network that estimates a blur.

Its bare numbers bring features to about unit size. The shipped weights depend on them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.core.fourier import power
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.kernel_family import NUMBERS, kernels_from
from fsr_torch.support.checks import whole

WINDOW = 16
"""The side of the windows whose spectra it looks at, and so of the least picture."""
_BINS = WINDOW * (WINDOW // 2 + 1)
_HEADS = 4
"""Of the attention that pools the edges' features."""
_SCALES = 1, 2, 3, 4
_OUTPUTS = NUMBERS + 3
"""The kernel's numbers, the noise, and the odds of a bicubic reduction and of a shake."""
_TOLD = len(_SCALES) + _OUTPUTS
"""The scale, and the first guess."""
_MIRRORED = 8
"""Samples around a crop, into which undoing a blur may ring."""


class Guess(NamedTuple):
    kernel: Tensor
    """(B, 1, kh, kw)"""
    noise: Tensor
    """(B,): how far y should be trusted. It counts what the kernel cannot explain as noise."""
    bicubic: Tensor
    """(B,): the log-odds that y is a plain bicubic reduction."""
    shaken: Tensor
    """(B,): those of a long shake, which its kernels cannot describe."""
    slope: Tensor
    """(B,): the typical difference between neighbours, in the part of y that was looked at."""


class BlurEstimator(nn.Module):
    """Guesses a picture's blur from its power spectrum, undoes that guess, and corrects it by the edges.

    What a kernel got wrong is far plainer afterwards, as softness or as ringing.
    """

    def __init__(self, widths: Sequence[int] = (24, 48, 64), hidden: int = 192) -> None:
        super().__init__()
        self.widths = [whole("widths", n) for n in widths]
        self.hidden = whole("hidden", hidden)
        first, second, third = self.widths
        self.head = nn.Conv2d(4, first, 5)
        self.film = nn.Linear(_TOLD, second)
        self.down = nn.ModuleList([nn.Conv2d(first, second, 3, 2, 1), nn.Conv2d(second, third, 3, 2, 1)])
        self.blocks = nn.ModuleList(
            _perceptron(nn.Conv2d(n, n, 3, padding=1), nn.Conv2d(n, n, 3, padding=1)) for n in (second, third)
        )
        self.values = nn.Conv2d(third, 2 * third, 1)
        self.attention = nn.Conv2d(third, _HEADS, 1)
        self.spectra = nn.Linear(3 * _BINS, third)
        self.mix = nn.Linear(3 * third + _TOLD, hidden)
        self.think = _perceptron(nn.Linear(hidden, hidden), nn.Linear(hidden, hidden))
        self.rough = _perceptron(
            nn.Linear(third + len(_SCALES), hidden), _zeroed(nn.Linear(hidden, _OUTPUTS))
        )
        self.out = _zeroed(nn.Linear(hidden, _OUTPUTS))

    def forward(self, crops: Tensor, scales: Sequence[int]) -> tuple[Guess, Guess]:
        """The first guess and the corrected one. `crops` are (B, N, h, w) of brightness, on the 0–1 scale."""
        # The scale is told as weights of the whole ones on either side.
        scale = min(math.prod(scales) ** 0.5, _SCALES[-1])
        told = crops.new_tensor([max(1 - abs(scale - s), 0) for s in _SCALES]).expand(len(crops), -1)
        spectra = self.spectra(_spectra(crops))
        slope = (roughness(crops).mean(1) / 2).sqrt() + ROUNDING
        rough = self.rough(torch.cat([spectra, told], 1)).to(crops.dtype)
        first = _decoded(rough, scales, slope)

        told = torch.cat([told, rough.detach() / 2], 1)
        edges = self._edges(crops, _undone(crops, first, scales), told)
        h = self.mix(torch.cat([edges, spectra, told], 1))
        corrected = self.out(F.silu(h + self.think(F.silu(h)))).to(crops.dtype)
        return first, _decoded(corrected, scales, slope)

    def _edges(self, crops: Tensor, undone: Tensor, told: Tensor) -> Tensor:
        """(B, features): of the crops before and after undoing the first guess, pooled over all places."""
        h = torch.cat([_detail(crops, 5), _detail(undone, 9)], 1)
        h = F.silu(self.head(h.contiguous(memory_format=torch.channels_last)))
        shift = self.film(told).repeat_interleave(crops.shape[1], 0)[..., None, None]
        for i, (down, block) in enumerate(zip(self.down, self.blocks, strict=True)):
            h = down(h) if i else down(h) + shift
            h = F.silu(h + block(F.silu(h)))
        values, scores = (
            layer(h).unflatten(0, crops.shape[:2]).movedim(1, 2).flatten(2)
            for layer in (self.values, self.attention)
        )
        return (F.silu(values).unflatten(1, (_HEADS, -1)) * scores.softmax(2)[:, :, None]).sum(3).flatten(1)


def roughness(crops: Tensor) -> Tensor:
    """(B, N): the mean squared difference between neighbours, summed over both axes."""
    return crops.diff().square().mean((2, 3)) + crops.diff(dim=2).square().mean((2, 3))


def _decoded(out: Tensor, scales: Sequence[int], slope: Tensor) -> Guess:
    noise = (5 * (out[:, 0] / 5).tanh() - 5.5).exp()  # bounded, or a rare patch overflows the loss
    return Guess(kernels_from(out[:, 2:-1], scales), noise, 3 * out[:, 1], 3 * out[:, -1], slope)


@torch.no_grad()
def _undone(crops: Tensor, guess: Guess, scales: Sequence[int]) -> Tensor:
    """Wiener's filter on the small grid, which shows a kernel's error at far less cost than a solve."""
    padded = F.pad(crops, [_MIRRORED] * 4, "reflect")
    down = torch.fft.fftfreq(padded.shape[2], dtype=crops.dtype, device=crops.device)
    right = torch.fft.rfftfreq(padded.shape[3], dtype=crops.dtype, device=crops.device)
    rows = _angles(down, scales[0], guess.kernel.shape[2])
    columns = _angles(right, scales[1], guess.kernel.shape[3])
    gain = rows.cos() @ guess.kernel @ columns.cos().T - rows.sin() @ guess.kernel @ columns.sin().T
    mu = ((guess.noise / 3 + ROUNDING) / guess.slope).square().view(-1, 1, 1, 1)
    wiener = gain / (gain.square() + 8 * mu * (down.square()[:, None] + right.square()))
    undone = torch.fft.irfft2(torch.fft.rfft2(padded) * wiener, padded.shape[2:])
    return F.pad(undone, [-_MIRRORED] * 4).to(crops.dtype)


def _angles(frequencies: Tensor, scale: int, taps: int) -> Tensor:
    """(frequencies, taps): the phase of each tap of a centred kernel, for cycles in a small pixel."""
    reach = (taps - 1) / 2
    places = torch.linspace(-reach, reach, taps, dtype=frequencies.dtype, device=frequencies.device)
    return 2 * math.pi / scale * frequencies[:, None] * places


def _detail(crops: Tensor, side: int) -> Tensor:
    """(B·N, 2, h, w): what differs from the mean of a square, brought to one strength; and that strength."""
    planes = crops.flatten(0, 1)[:, None]
    detail = planes - _mean(planes, side)
    strength = (_mean(detail.square(), side + 2) + (2 * ROUNDING) ** 2).sqrt()
    return torch.cat([detail / strength, strength.log() / 2 + 2], 1)


def _zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def _perceptron(first: nn.Module, second: nn.Module) -> nn.Sequential:
    return nn.Sequential(first, nn.SiLU(), second)


def _mean(x: Tensor, n: int) -> Tensor:
    """Over the n×n square around each sample."""
    x = F.pad(x, [n // 2] * 4, "replicate")
    return x.unfold(2, n, 1).sum(-1).mT.contiguous().unfold(2, n, 1).sum(-1).mT / n**2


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
