"""Restore a picture piece by piece. Each tile is solved with a margin, which is then dropped."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fsr_torch.models.consistent import Consistent
from fsr_torch.models.half_quadratic import HalfQuadratic
from fsr_torch.models.weights import foreign_network
from fsr_torch.operators.base import Degradation
from fsr_torch.restore.progress import with_bar
from fsr_torch.support.checks import whole

_REACH = 16
"""How many pixels of the result away our priors still have an effect."""
_FOREIGN_REACH = 16
"""The same for other people's networks, in samples of y."""
_STRIDE = 8
"""Tiles start at multiples of this, so that a U-Net's coarse grids fall as in the whole picture."""


class Span(NamedTuple):
    """One tile on one axis."""

    samples: slice
    """What it reads of y."""
    pixels: slice
    """What it solves for of the result."""
    kept: slice
    longest: int
    """The most samples that any tile reads on this axis."""


class TileWindow(NamedTuple):
    """One tile's problem."""

    y: Tensor
    op: Degradation
    confidence: Tensor | None
    margins: Sequence[int]
    """The pixels of its x that lie before the tile, on each axis."""


class Source:
    """Samples that can be solved for in tiles. Its sequences have one value for each axis."""

    size: Sequence[int]
    scales: Sequence[float]
    reaches: Sequence[int]
    """How many pixels of the result away a sample has an effect."""
    steps: Sequence[int] = (1, 1, 1)
    """A tile begins at a multiple of so many samples."""
    default_tile: int
    is_whole = False
    """Whether it takes no tiles."""


class Windowed(Source, ABC):
    """A source that makes each tile's problem itself."""

    @abstractmethod
    def window(self, tile: Sequence[Span]) -> TileWindow: ...


def by_tiles(solve: Callable[[Sequence[Span]], Tensor], axes: list[list[Span]], progress: bool) -> Tensor:
    """The whole result. `solve` gives the kept part of one tile."""
    tiles, x = list(product(*axes)), None
    for spans in with_bar(tiles, "tile", progress and len(tiles) > 1):
        solved = solve(spans)
        if len(tiles) == 1:
            return solved
        x = solved.new_empty(*solved.shape[:2], *(axis[-1].kept.stop for axis in axes)) if x is None else x
        x[:, :, *(span.kept for span in spans)] = solved
    assert x is not None
    return x


def spans_of(source: Source, prior: str | nn.Module, tile: int | None) -> list[list[Span]]:
    """The tiles on each axis."""
    side = _side(tile, source.default_tile, prior)
    is_foreign = isinstance(prior, (Consistent, HalfQuadratic))
    reach = math.ceil(_FOREIGN_REACH * max(source.scales)) if is_foreign else _REACH
    return [
        _spans(samples, scale, 0 if source.is_whole else side, reach + own, step)
        for samples, scale, own, step in zip(
            source.size, source.scales, source.reaches, source.steps, strict=False
        )
    ]


def kept_of(x: Tensor, spans: Sequence[Span], margins: Sequence[int]) -> Tensor:
    """A tile's result, without what it solved for only as a margin."""
    for dim, (span, margin) in enumerate(zip(spans, margins, strict=True), 2):
        x = x.narrow(dim, margin + span.kept.start - span.pixels.start, span.kept.stop - span.kept.start)
    return x


def nearest_samples(pixels: slice, scale: float, corner: bool) -> Tensor:
    """On one axis. The last may lie beyond the picture."""
    places = torch.arange(pixels.start, pixels.stop, dtype=torch.float64, device="cpu")
    return (places / scale + (0.5 if corner else 0.5 / scale)).long()


def _side(tile: int | None, default: int, prior: str | nn.Module) -> int:
    """0 is the whole picture, which is the default for a network that looks at all of it."""
    network = foreign_network(prior)
    refuses = network is not None and not network.takes_tiles
    if tile is None:
        return 0 if refuses else default
    if (side := whole("tile", tile, least=0)) and refuses:
        warnings.warn(
            f"this network looks at the whole picture, so tiles of {tile} may show seams; leave the tile out",
            stacklevel=2,
        )
    return side


def _spans(samples: int, scale: float, side: int, margin: int, step: int) -> list[Span]:
    size = round(samples * scale)
    if not side or size <= side + 2 * margin:
        return [Span(slice(0, samples), slice(0, size), slice(0, size), samples)]
    unit = math.lcm(_STRIDE, int(scale) * step) if scale % 1 == 0 else _STRIDE
    count = math.ceil(size / side)
    length, margin = (math.ceil(n / unit) * unit for n in (size / count, margin))
    found = []
    for start in range(0, size, length):
        pixels = max(start - margin, 0), min(start + length + margin, size)
        read = slice(*(round(n * samples / size) for n in pixels))
        found.append(
            Span(read, slice(*pixels), slice(start, min(start + length, size)), read.stop - read.start)
        )
    return [span._replace(longest=max(other.longest for other in found)) for span in found]
