"""One axis of a separable operator: a matrix with a few entries in each row."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._tensors import CHUNK
from fsr_torch.operators.routes.grams import multiply_axis

_TILE = 96
"""Samples of the longer side that one tile covers: smaller tiles waste fewer products but need more calls."""


class Banded:
    """Row i holds `weights[..., i, :]` in the columns `index[i]`; repeated columns add up.

    The weights are (B|1, C|1, rows, taps), in float64 on the CPU. Products follow `like`'s dtype and device.
    """

    def __init__(self, index: Tensor, weights: Tensor, columns: int, like: Tensor) -> None:
        self.index, self.weights, self.rows, self.columns = index, weights, len(index), columns
        self._like = like.new_empty(())
        self._sparse = like.is_cpu and weights.shape[:2] == (1, 1)
        self._table = (0, index, weights)

    @cached_property
    def transposed(self) -> "Banded":
        columns, order = self.index.flatten().sort(stable=True)
        counts = torch.bincount(columns, minlength=self.columns)
        first = counts.cumsum(0) - counts
        slots = first[:, None] + torch.arange(int(counts.max()))
        # Short rows repeat their last entry with weight zero.
        last = (first + counts - 1)[:, None]
        source = order[torch.minimum(slots, last).clamp_min(0)]
        weights = self.weights.flatten(2)[..., source] * (slots <= last)
        return Banded(source // self.index.shape[1], weights, self.rows, self._like)

    def gram(self) -> Tensor:
        """This matrix times its transpose, in float64 on the CPU."""
        other = self.transposed
        index = other.index[self.index].flatten(1)
        weights = (self.weights[..., None] * other.weights[:, :, self.index]).flatten(3)
        return _densify(index, weights, self.rows)

    def multiply(self, x: Tensor, dim: int, add: Tensor | None = None, out: Tensor | None = None) -> Tensor:
        """The product along a negative axis of x, plus `add`, in the contiguous `out` if there is one."""
        shape = list(x.shape)
        shape[dim] = self.rows
        if not self._sparse or (dim == -1 and max(self.rows, self.columns) <= 2 * _TILE):
            result = multiply_axis(self._dense, x, dim)
        elif dim == -1:
            result = self._by_tiles(x.reshape(-1, self.columns)).view(shape)
        else:
            lines = x.flatten(dim + 1).reshape(-1, x.shape[dim + 1 :].numel()).contiguous()
            index, weights = self._bags(len(lines) // self.columns)
            if add is None:
                return F.embedding_bag(index, lines, mode="sum", per_sample_weights=weights).view(shape)
            out = x.new_empty(shape) if out is None else out
            step = max(CHUNK // 4 // lines.shape[1], 1)
            wholes = (index, weights, add.reshape(len(index), -1), out.view(len(index), -1))
            for rows, scales, base, target in zip(*(whole.split(step) for whole in wholes), strict=True):
                torch.add(
                    base, F.embedding_bag(rows, lines, mode="sum", per_sample_weights=scales), out=target
                )
            return out
        return result if add is None else torch.add(add, result, out=out)

    @cached_property
    def _dense(self) -> Tensor:
        return _densify(self.index, self.weights, self.columns).to(self._like)

    def _bags(self, planes: int) -> tuple[Tensor, Tensor]:
        """Index and weights for a stack of planes. `embedding_bag` is a fast weighted sum of whole lines."""
        table = self._table
        if table[0] != planes:
            index = self.index + self.columns * torch.arange(planes)[:, None, None]
            weights = self.weights[0, 0].to(self._like).repeat(planes, 1)
            table = self._table = (planes, index.flatten(0, 1), weights)
        return table[1:]

    def _by_tiles(self, x: Tensor) -> Tensor:
        out = x.new_empty(len(x), self.rows)
        for rows, pieces in self._tiles:
            target = out[:, rows]
            for i, (columns, tile) in enumerate(pieces):
                target.addmm_(x[:, columns], tile, beta=min(i, 1))
        return out

    @cached_property
    def _tiles(self) -> list[tuple[slice, list[tuple[slice, Tensor]]]]:
        """Dense pieces that cover the band: for each block of rows, one for each run of columns."""
        height = 16 * max(round(_TILE / 16 * min(self.rows / self.columns, 1)), 1)
        row = torch.arange(self.rows)[:, None].expand_as(self.index)
        # One spare column keeps the runs of two blocks apart.
        keys, slot = (row // height * (self.columns + 1) + self.index).unique(return_inverse=True)
        packed = self.weights.new_zeros(len(keys), height)
        packed = packed.index_put_((slot, row % height), self.weights[0, 0], accumulate=True).to(self._like)
        starts = [0, *((keys.diff() != 1).nonzero()[:, 0] + 1).tolist()]
        blocks: dict[int, list[tuple[slice, Tensor]]] = {}
        for key, start, stop in zip(keys[starts].tolist(), starts, [*starts[1:], len(keys)], strict=True):
            block, column = divmod(key, self.columns + 1)
            tile = packed[start:stop, : self.rows - block * height]
            blocks.setdefault(block, []).append((slice(column, column + stop - start), tile))
        return [(slice(block * height, (block + 1) * height), pieces) for block, pieces in blocks.items()]


def _densify(index: Tensor, weights: Tensor, columns: int) -> Tensor:
    matrix = weights.new_zeros(*weights.shape[:3], columns)
    return matrix.scatter_add_(-1, index.expand_as(weights), weights)
