"""Restore a picture piece by piece. Each tile is solved with a margin, which is then dropped."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from torch import Tensor, nn
from tqdm import tqdm

from fsr_torch._checks import whole
from fsr_torch.models.consistent import Consistent
from fsr_torch.models.foreign import Upscaler
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import grids, kernel_size, sharp_shape, wraps
from fsr_torch.operators.resize import ResizeWindow
from fsr_torch.restore.blur.acquisition import Acquisition
from fsr_torch.restore.methods import Restore

_REACH = 16
"""How many pixels of the result away our priors still have an effect."""
_FOREIGN_REACH = 16
"""The same for another upscaler, in samples of y."""
_STRIDE = 8
"""Tiles start at multiples of this, so that a U-Net's coarse grids fall as in the whole picture."""


@dataclass(frozen=True)
class Span:
    """One tile on one axis."""

    samples: slice
    """What it reads of y."""
    pixels: slice
    """What it solves for of the result."""
    kept: slice


def reach_of(prior: str | nn.Module, scales: Sequence[float]) -> int:
    return math.ceil(_FOREIGN_REACH * max(scales)) if isinstance(prior, Consistent) else _REACH


def tile_side(tile: int | None, default: int, prior: str | nn.Module) -> int:
    """0 is the whole picture, which is the default for a network that looks at all of it."""
    network = prior.network if isinstance(prior, Consistent) else None
    refuses = isinstance(network, Upscaler) and not network.takes_tiles
    if tile is None:
        return 0 if refuses else default
    if (side := whole("tile", tile, least=0)) and refuses:
        warnings.warn(
            f"this network looks at the whole picture, so tiles of {tile} may show seams; leave the tile out",
            stacklevel=4,
        )
    return side


def by_tiles(
    restore: Restore,
    y: Tensor,
    confidence: Tensor | None,
    model: Acquisition,
    side: int,
    reach: int,
    progress: bool,
) -> Tensor:
    """`restore`'s cropped result, `side` samples at a time. `reach` is how far its prior looks."""
    op, taps = model.op, kernel_size(model.op, y.ndim - 2) or (0,) * (y.ndim - 2)
    axes = [
        spans(m, scale, side, reach + math.ceil(6 * scale) + 6 * k)
        for m, scale, k in zip(y.shape[2:], model.scales, taps, strict=True)
    ]
    tiles = list(product(*axes))
    if len(tiles) == 1 or wraps(op):  # no piece of a picture that wraps around does so itself
        return model.crop(restore(y, op, confidence), y)
    x = y.new_empty(*y.shape[:2], *(axis[-1].kept.stop for axis in axes))
    whole_scales = all(scale % 1 == 0 for scale in model.scales)
    for tile in tqdm(tiles, unit="tile", leave=False, disable=None if progress else True):
        at = (..., *(span.samples for span in tile))
        weights = None if confidence is None or (confidence[at] == 1).all() else confidence[at]
        solved = restore(y[at].contiguous(), op if whole_scales else _window(model, y, tile), weights)
        inside = (
            slice(span.kept.start - span.pixels.start + skip, span.kept.stop - span.pixels.start + skip)
            for span, skip in zip(tile, model.margins, strict=True)
        )
        x[:, :, *(span.kept for span in tile)] = solved[:, :, *inside]
    return x


def spans(samples: int, scale: float, side: int, margin: int) -> list[Span]:
    size = round(samples * scale)
    if not side or size <= side + 2 * margin:
        return [Span(slice(0, samples), slice(0, size), slice(0, size))]
    unit = math.lcm(_STRIDE, int(scale)) if scale % 1 == 0 else _STRIDE
    count = math.ceil(size / side)
    length, margin = (math.ceil(n / unit) * unit for n in (size / count, margin))
    found = []
    for start in range(0, size, length):
        pixels = max(start - margin, 0), min(start + length + margin, size)
        read = (round(n * samples / size) for n in pixels)
        found.append(Span(slice(*read), slice(*pixels), slice(start, min(start + length, size))))
    return found


def _window(model: Acquisition, y: Tensor, tile: tuple[Span, ...]) -> Degradation:
    whole = grids(model.op, y, sharp_shape(model.op, y)[2:])
    return ResizeWindow(
        model.filter, [g.window(s.samples, s.pixels) for g, s in zip(whole, tile, strict=True)]
    )
