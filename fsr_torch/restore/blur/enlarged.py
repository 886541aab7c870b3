"""A picture that was enlarged before, by a fraction.

Interpolation blurs some samples more than others, in a rhythm that no one kernel describes. A network takes
that rhythm for the aliasing of fine lines, and draws them broken or doubled. So such a picture is first
brought back to the grid that it was enlarged from, which the rhythm shows.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.core.geometry import Grid
from fsr_torch.operators.resize import ResizeWindow
from fsr_torch.support.tensors import middle

_MOST_LINES, _LEAST_SIDE = 512, 48
"""A rhythm is sought in up to that many rows and columns, of a picture of at least the second."""
_LEAST_FACTOR, _MOST_FACTOR = 1.15, 1.9
_SIGNIFICANT, _LEAST_DEPTH = 7.0, 0.2
"""The rhythm's peak is the first times the spectrum's median, and the second times the mean roughness."""
_BLOCKY = 0.6
"""If a rhythm of eight samples is that strong beside it, it is a harmonic of JPEG's blocks."""
_LOCAL = 9
"""Roughness is taken over its mean among so many lines, lest a few strong edges rule."""
_SAME_FACTOR = 0.01
"""Both axes agree to within this share."""
_LEAST_BEYOND, _MOST_BEYOND = 0.025, 0.15
"""The share of the slopes' energy that lies beyond the earlier grid. Less is harmless, and more is detail."""
_FINE = 32
"""Zeros make the spectrum of a rhythm so many times finer."""
_UNIT = 1 << 20
"""Places are whole multiples of a sample over this."""


class EnlargedAxis(NamedTuple):
    """Earlier sample i lies at `first + i·factor`."""

    size: int
    first: float
    factor: float

    @property
    def samples(self) -> int:
        return math.ceil((self.size - 1 - self.first) / self.factor) + 1


def earlier_grid(y: Tensor) -> list[EnlargedAxis] | None:
    """Of one picture, (1, C, h, w), if it was enlarged."""
    if min(y.shape[2:]) < _LEAST_SIDE:
        return None
    plane = y[0, :3].detach().mean(0).cpu().double()
    found = [_rhythm(plane.T), _rhythm(plane)]
    axes = [axis for axis in found if axis is not None]
    if len(axes) < 2 or abs(axes[0].factor / axes[1].factor - 1) > _SAME_FACTOR:
        return None
    return axes


def to_earlier_grid(y: Tensor, axes: list[EnlargedAxis]) -> Tensor:
    return _resampled(y, [(axis.samples, axis.first, axis.factor) for axis in axes])


def from_earlier_grid(x: Tensor, axes: list[EnlargedAxis], scale: int, scales: list[int]) -> Tensor:
    """x is `scale` times the earlier grid. The result is `scales` times the picture's own."""
    lines = []
    for axis, own in zip(axes, scales, strict=True):
        first = ((0.5 / own - 0.5 - axis.first) / axis.factor + 0.5) * scale - 0.5
        lines.append((axis.size * own, first, scale / (own * axis.factor)))
    return _resampled(x, lines)


def _resampled(x: Tensor, lines: list[tuple[int, float, float]]) -> Tensor:
    """For each axis: how many samples, the first one's place, and their distance."""
    grids = [
        Grid(n, count, round(first * _UNIT), round(step * _UNIT), _UNIT)
        for n, (count, first, step) in zip(x.shape[2:], lines, strict=True)
    ]
    return ResizeWindow("lanczos", grids)(x)


def _rhythm(plane: Tensor) -> EnlargedAxis | None:
    """Along the rows."""
    size = plane.shape[1]
    plane = plane[:: -(-len(plane) // _MOST_LINES)]
    spectrum = _roughness_spectrum(plane, 4)
    depths = 2 * spectrum.abs() / size
    # A rhythm of 1/factor is faster than the samples, which show it as 1 − 1/factor.
    factors = 1 / (1 - torch.fft.rfftfreq(_FINE * size, dtype=torch.float64, device="cpu"))
    peak = (depths * ((factors > _LEAST_FACTOR) & (factors < _MOST_FACTOR))).argmax()
    depth, factor = depths[peak], factors[peak].item()
    is_faint = depth < (_SIGNIFICANT * depths.median()).clamp_min(_LEAST_DEPTH)
    if is_faint or depths[_FINE * size // 8] > _BLOCKY * depth:
        return None
    # A factor beyond 2 has a smaller one's rhythm, but more so in lower differences. It passes for a blur.
    if _roughness_spectrum(plane, 2)[peak].abs() > spectrum[peak].abs():
        return None
    energy = torch.fft.rfft(middle(plane.diff()[None, None], _MOST_LINES)[0, 0]).abs().square().mean(0)
    if (
        not _LEAST_BEYOND
        < energy[round((len(energy) - 1) / factor) + 1 :].sum() / energy.sum()
        < _MOST_BEYOND
    ):
        return None
    # The roughness begins at sample 2, and is greatest where a sample falls on an earlier one.
    first = 2 + factor * spectrum[peak].angle().item() / (2 * math.pi)
    return EnlargedAxis(size, (first + factor / 2) % factor - factor / 2, factor)


def _roughness_spectrum(plane: Tensor, order: int) -> Tensor:
    """Roughness is each column's mean difference of that order, along the rows."""
    roughness = plane.diff(order).abs().mean(0)
    local = F.avg_pool1d(roughness[None], _LOCAL, 1, _LOCAL // 2, count_include_pad=False)[0]
    return torch.fft.rfft(roughness / (local + 0.1 * local.mean() + 1e-12) - 1, _FINE * plane.shape[1])
