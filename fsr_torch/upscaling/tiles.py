"""Restore a picture piece by piece. Each tile is solved with a margin, which is then dropped."""

import math
from dataclasses import dataclass
from itertools import product

from torch import Tensor
from tqdm import tqdm

from fsr_torch._tensors import Size
from fsr_torch.operators.access import sharp_shape, wraps
from fsr_torch.operators.base import Degradation, Routed
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.filters import Grid, reduction
from fsr_torch.operators.linear import Linear
from fsr_torch.operators.resize import Resize
from fsr_torch.operators.routes.banded import Banded
from fsr_torch.operators.routes.pattern import Pattern
from fsr_torch.operators.routes.separable import Separable
from fsr_torch.upscaling.acquisition import Acquisition
from fsr_torch.upscaling.methods import Restore

_STRIDE = 8
"""Tiles start at multiples of this, so that a U-Net's coarse grids fall as in the whole picture."""


@dataclass(frozen=True)
class _Span:
    """One tile on one axis."""

    samples: slice
    """What it reads of y."""
    pixels: slice
    """What it solves for of the result."""
    kept: slice


def by_tiles(
    restore: Restore, y: Tensor, model: Acquisition, side: int, reach: int, progress: bool
) -> Tensor:
    """`restore`'s cropped result, `side` samples at a time. `reach` is how far its prior looks."""
    op, taps = model.op, (0,) * (y.ndim - 2)
    if isinstance(op, BlurDownsample):
        taps = op._taps(y.ndim - 2)
    axes = [
        _spans(m, scale, side, reach + math.ceil(10 * scale) + 6 * k)
        for m, scale, k in zip(y.shape[2:], model.scales, taps, strict=True)
    ]
    tiles = list(product(*axes))
    if len(tiles) == 1 or wraps(op):  # no piece of a picture that wraps around does so itself
        return model.crop(restore(y, op), y)
    x = y.new_empty(*y.shape[:2], *(spans[-1].kept.stop for spans in axes))
    whole_scales = all(scale % 1 == 0 for scale in model.scales)
    for tile in tqdm(tiles, unit="tile", leave=False, disable=None if progress else True):
        part = y[:, :, *(span.samples for span in tile)].contiguous()
        solved = restore(part, op if whole_scales else _Window(op, sharp_shape(op, y)[2:], tile))
        inside = (
            slice(span.kept.start - span.pixels.start + skip, span.kept.stop - span.pixels.start + skip)
            for span, skip in zip(tile, model.margins, strict=True)
        )
        x[:, :, *(span.kept for span in tile)] = solved[:, :, *inside]
    return x


def _spans(samples: int, scale: float, side: int, margin: int) -> list[_Span]:
    size = round(samples * scale)
    if not side or size <= side + 2 * margin:
        return [_Span(slice(0, samples), slice(0, size), slice(0, size))]
    unit = math.lcm(_STRIDE, int(scale)) if scale % 1 == 0 else _STRIDE
    count = math.ceil(size / side)
    length, margin = (math.ceil(n / unit) * unit for n in (size / count, margin))
    spans = []
    for start in range(0, size, length):
        pixels = max(start - margin, 0), min(start + length + margin, size)
        read = (round(n * samples / size) for n in pixels)
        spans.append(_Span(slice(*read), slice(*pixels), slice(start, min(start + length, size))))
    return spans


class _Window(Routed):
    """A tile of a `Resize` at a fractional scale, where the samples fall differently in every tile."""

    def __init__(self, op: Degradation, size: Size, tile: tuple[_Span, ...]) -> None:
        super().__init__()
        assert isinstance(op, Resize)
        self._axes, self._filter = list(zip(op._grids(size), tile, strict=True)), op.filter

    def _linear(self, size: Size, like: Tensor) -> Linear:
        def band(grid: Grid, span: _Span, n: int) -> Banded:
            whole = reduction(grid, self._filter, "renormalize", like)
            index = whole.pattern.index[span.samples] - span.pixels.start
            weights = whole.weights[:, :, span.samples] * ((index >= 0) & (index < n))
            return Banded(Pattern(index.clamp(0, n - 1), n), weights / weights.sum(3, keepdim=True), like)

        def build() -> Separable:
            return Separable([band(*axis, n) for axis, n in zip(self._axes, size, strict=True)], like)

        return Linear(self._cache.get(like.dtype, build), self._low(size, like))

    def _size(self, y: Tensor) -> Size:
        return tuple(span.pixels.stop - span.pixels.start for _, span in self._axes)

    def _grids(self, size: Size) -> tuple[Grid, ...]:
        return tuple(
            Grid(
                n,
                s.samples.stop - s.samples.start,
                g.first + s.samples.start * g.step - s.pixels.start,
                g.step,
            )
            for (g, s), n in zip(self._axes, size, strict=True)
        )

    def _blueprint(self) -> tuple[object, ...]:
        raise NotImplementedError("a compiled network cannot run on tiles at a fractional scale; pass tile=0")
