"""One convolution that reduces or enlarges each channel, and the ways to fill in its taps."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.core.geometry import Grid, centred
from fsr_torch.core.tables import FILTERS, reduction_window
from fsr_torch.freezing.borders import Sides, extended, pads_with_zeros
from fsr_torch.support.precision import exactly
from fsr_torch.support.tensors import cast

_RGB = 3


class Placement(NamedTuple):
    """On one axis, sample i of y meets a stencil's tap t at pixel `start + i·scale + t` of x."""

    scale: int = 1
    start: int = 0
    extra: int = 0
    """How many more pixels x has than `scale` for each sample."""

    def sides(self, taps: int) -> Sides:
        """How far the stencils reach beyond x."""
        return -self.start, self.start + taps - self.scale - self.extra


class Window(NamedTuple):
    """What a `Filter` does on one axis besides the convolution."""

    sides: Sides
    """The padding of its input."""
    stride: int = 1
    surplus: int = 0
    """The samples to drop from the end of its output."""


class Filter(nn.Module):
    """Pad, convolve each channel with one stencil for each phase of the output, and interleave the phases.

    `taps` are (C|1, phases down, phases across, kh, kw). An export takes its time for each operation, so the
    usual case is one `conv2d`: the weight is ready for RGB, and the convolution pads where it can.
    """

    weight: Tensor

    def __init__(self, taps: Tensor, windows: Sequence[Window], padding: str) -> None:
        super().__init__()
        self.phases = tuple(taps.shape[1:3])
        ready = taps.expand(_RGB if len(taps) == 1 else -1, -1, -1, -1, -1)
        self.register_buffer("weight", ready.reshape(-1, 1, *taps.shape[3:]).clone())
        self.windows = list(windows)
        self.padding = padding

    def forward(self, x: Tensor) -> Tensor:
        channels = x.shape[1]
        phases = math.prod(self.phases)
        zeros = [0, 0]
        for dim, window in enumerate(self.windows, -2):
            if pads_with_zeros(self.padding) and window.sides[0] == window.sides[1] >= 0:
                zeros[dim] = window.sides[0]
            else:
                x = extended(x, dim, window.sides, self.padding)
        weight = cast(self.weight, x.dtype)
        if len(weight) != channels * phases:
            weight = weight[:phases].repeat(channels, 1, 1, 1)
        strides = [window.stride for window in self.windows]
        convolve = partial(F.conv2d, stride=strides, padding=zeros, groups=channels)
        out = convolve(x, weight) if torch.compiler.is_compiling() else exactly(convolve, x, weight, True)
        out = _interleaved(out, *self.phases)
        for dim, window in enumerate(self.windows, -2):
            out = extended(out, dim, (0, -window.surplus), "zeros")
        return out

    def coverage(self, like: Tensor, size: Sequence[int]) -> Tensor:
        """The share of each output's taps that fall within a picture of that size."""
        lengths = [n if taps > 1 else 1 for n, taps in zip(size, self.weight.shape[2:], strict=True)]
        return self(like.new_ones(1, 1, *lengths))

    def extra_repr(self) -> str:
        return f"taps={tuple(self.weight.shape[2:])}, phases={self.phases}, padding={self.padding!r}"


class Renormalized(nn.Module):
    """A filter whose weights beyond the border are dropped, and the others scaled up."""

    def __init__(self, filter: Filter) -> None:
        super().__init__()
        self.filter = filter

    def forward(self, x: Tensor) -> Tensor:
        return self.filter(x) / self.filter.coverage(x, x.shape[2:])


def reduction(stencil: Tensor, placements: Sequence[Placement], padding: str) -> Filter:
    """y[i] = Σₜ stencil[t] · x[start + i·scale + t], for a stencil (C|1, kh, kw)."""
    pairs = zip(placements, stencil.shape[1:], strict=True)
    return Filter(stencil[:, None, None], [Window(at.sides(taps), at.scale) for at, taps in pairs], padding)


def enlargement(stencil: Tensor, placements: Sequence[Placement], padding: str) -> Filter:
    """x[j] = Σᵢ stencil[j − start − i·scale] · y[i], where the padding extends y."""
    windows = []
    for scale, start, extra in placements:
        taps = stencil.shape[1]
        first, last = (
            -((start + taps - 1) // scale),
            (scale - 1 - start) // scale,
        )  # offsets of i from j/scale
        tap = torch.arange(scale)[:, None] - start - scale * torch.arange(first, last + 1)
        stencil = stencil.movedim(1, -1)[..., tap.clamp(0, taps - 1)] * ((tap >= 0) & (tap < taps))
        further = -(-extra // scale)
        windows.append(Window((-first, last + further), 1, further * scale - extra))
    return Filter(stencil.transpose(2, 3), windows, padding)


def interpolation(grids: Sequence[Grid], extras: Sequence[int], wraps: bool) -> Filter:
    """Bicubic, from the grids' samples to their pixels."""
    radius, cubic = FILTERS["bicubic"]
    factors, placements = [], []
    for grid, extra in zip(grids, extras, strict=True):
        scale = round(grid.scale)
        centre = grid.first / grid.unit
        reach = round(radius * scale)
        start = math.floor(centre) - reach + 1
        factors.append(cubic((start + np.arange(2 * reach) - centre) / scale))
        placements.append(Placement(scale, start, extra))
    stencil = torch.from_numpy(np.outer(*factors))[None]
    return enlargement(stencil, placements, "circular" if wraps else "replicate")


def bicubic_reduction(pixels: int, samples: Sequence[int]) -> nn.Module:
    """`Resize`, which makes `samples` of every `pixels` inputs, with one number for each axis."""
    filters, idle = [], Window((0, 0))
    if samples[0] != pixels:
        taps, window = _bicubic_phases(pixels, samples[0])
        filters.append(Renormalized(Filter(taps[None, :, None, :, None], [window, idle], "zeros")))
    if samples[1] != pixels:
        taps, window = _bicubic_phases(pixels, samples[1])
        filters.append(Renormalized(Filter(taps[None, None, :, None, :], [idle, window], "zeros")))
    return nn.Sequential(*filters)


def _bicubic_phases(pixels: int, samples: int) -> tuple[Tensor, Window]:
    """The taps are (phases, k)."""
    common = math.gcd(pixels, samples)
    pixels, samples = pixels // common, samples // common
    position, weights = reduction_window(centred(pixels, samples), "bicubic")
    start = int(position.min())
    taps = torch.zeros(samples, position.max() - start + 1, dtype=torch.float64)
    taps.scatter_(1, torch.from_numpy(position - start), torch.from_numpy(weights))
    return taps / taps.sum(1, keepdim=True), Window(Placement(pixels, start).sides(taps.shape[1]), pixels)


def _interleaved(x: Tensor, down: int, across: int) -> Tensor:
    """`pixel_shuffle`, with a factor for each axis."""
    if down == across:
        return x if down == 1 else F.pixel_shuffle(x, down)
    # Engines are slow to permute many axes at once.
    batch, channels, height, width = x.shape
    if across > 1:
        x = x.reshape(-1, across, height * width).mT
    if down > 1:
        x = x.reshape(-1, down, height, width * across).transpose(1, 2)
    return x.reshape(batch, channels // (down * across), height * down, width * across)
