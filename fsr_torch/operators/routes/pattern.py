"""Where a banded matrix has its entries. This outlives any one kernel, so a new kernel costs little."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

TILE = 64
"""Samples of the longer side that one tile covers: smaller tiles waste fewer products but run slower."""


@dataclass
class Strip:
    """`count` dense tiles of one shape, one below the other, each `step` columns right of the last."""

    row: int
    column: int
    height: int
    width: int
    slot: int
    """Where the first tile starts among the packed lines."""
    adds: bool
    """Whether an earlier strip has written these rows."""
    count: int = 1
    step: int = 1


class Pattern:
    """Row i has entries in the columns `index[i]`, which may repeat."""

    def __init__(self, index: Tensor, columns: int) -> None:
        self.index, self.rows, self.columns = index, len(index), columns

    @cached_property
    def transposed(self) -> tuple["Pattern", Tensor, Tensor]:
        """The transpose's pattern, the flat entry that each of its entries is, and which of them are real."""
        columns, order = self.index.flatten().sort(stable=True)
        counts = torch.bincount(columns, minlength=self.columns)
        first = counts.cumsum(0) - counts
        slots = first[:, None] + torch.arange(int(counts.max()), device="cpu")
        # Short rows are filled up with their last entry.
        last = (first + counts - 1)[:, None]
        source = order[torch.minimum(slots, last).clamp_min(0)]
        return Pattern(source // self.index.shape[1], self.rows), source, slots <= last

    @cached_property
    def tiling(self) -> tuple[list[Strip], Tensor, tuple[int, int]]:
        """Strips that cover the band, each entry's flat place among the packed lines, and their shape.

        A line is one column of one tile.
        """
        height = 16 * max(round(TILE / 16 * min(self.rows / self.columns, 1)), 1)
        if self.rows > self.columns:
            # A whole ratio then moves every tile by the same step.
            ratio = round(self.rows / self.columns)
            height = -(-height // ratio) * ratio
        row = torch.arange(self.rows, device="cpu")[:, None]
        # One spare column keeps the runs of two blocks of rows apart.
        keys, line = (row // height * (self.columns + 1) + self.index).unique(return_inverse=True)
        starts = [0, *((keys.diff() != 1).nonzero()[:, 0] + 1).tolist()]
        strips: list[Strip] = []
        previous = -1
        for key, start, stop in zip(keys[starts].tolist(), starts, [*starts[1:], len(keys)], strict=True):
            block, column = divmod(key, self.columns + 1)
            top = block * height
            tile = Strip(top, column, min(height, self.rows - top), stop - start, start, block == previous)
            if not (strips and _extend(strips[-1], tile)):
                strips.append(tile)
            previous = block
        return strips, (line * height + row % height).flatten(), (len(keys), height)


def _extend(strip: Strip, tile: Strip) -> bool:
    step = tile.column - strip.column if strip.count == 1 else strip.step
    fits = (
        not (strip.adds or tile.adds)
        and (strip.height, strip.width) == (tile.height, tile.width)
        and step > 0
        and tile.column == strip.column + strip.count * step
    )
    if fits:
        strip.count, strip.step = strip.count + 1, step
    return fits
