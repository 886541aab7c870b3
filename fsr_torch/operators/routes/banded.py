"""One axis of a separable operator: a matrix with a few entries in each row."""

from functools import cached_property, lru_cache

import torch
from torch import Tensor

from fsr_torch._tensors import CHUNK
from fsr_torch.operators.routes.grams import multiply_axis, shared
from fsr_torch.operators.routes.pattern import Pattern

DENSE = 1 << 16
"""Up to this many entries, one dense product along the last axis beats several tiles."""


class Banded:
    """Row i holds `weights[..., i, :]` in the pattern's columns; repeated columns add up.

    The weights are (B|1, C|1, rows, taps), in float64 on the CPU. Products follow `like`'s dtype and device.
    """

    def __init__(self, pattern: Pattern, weights: Tensor, like: Tensor) -> None:
        self.pattern, self.weights, self.rows, self.columns = pattern, weights, pattern.rows, pattern.columns
        self._like = like.new_empty(())
        self._sparse = like.is_cpu and weights.shape[:2] == (1, 1)
        self._table = (0, pattern.index, weights)

    @cached_property
    def transposed(self) -> "Banded":
        pattern, source, real = self.pattern.transposed
        return Banded(pattern, self.weights.flatten(2)[..., source] * real, self._like)

    def gram(self) -> Tensor:
        """This matrix times its transpose, in float64 on the CPU."""
        other, index = self.transposed, self.pattern.index
        weights = (self.weights[..., None] * other.weights[:, :, index]).flatten(3)
        return _densify(other.pattern.index[index].flatten(1), weights, self.rows)

    def multiply(self, x: Tensor, dim: int, add: Tensor | None = None, out: Tensor | None = None) -> Tensor:
        """The product along a negative axis of x, plus `add`, in the contiguous `out` if there is one."""
        shape = list(x.shape)
        shape[dim] = self.rows
        if not self._sparse or (dim == -1 and self.rows * self.columns <= DENSE):
            result = multiply_axis(self.dense, x, dim)
        elif dim == -1:
            result = self._by_tiles(x.reshape(-1, self.columns)).view(shape)
        else:
            lines = x.reshape(-1, x.shape[dim + 1 :].numel()).contiguous()
            index, weights = self._bags(len(lines) // self.columns)
            if add is not None and len(index) * lines.shape[1] > CHUNK // 4:
                out = x.new_empty(shape) if out is None else out
                step = max(CHUNK // 4 // lines.shape[1], 1)
                wholes = (index, weights, add.reshape(len(index), -1), out.view(len(index), -1))
                for rows, scales, base, target in zip(*(whole.split(step) for whole in wholes), strict=True):
                    torch.add(base, _sum_lines(lines, rows, scales), out=target)
                return out
            result = _sum_lines(lines, index, weights).view(shape)
        return result if add is None else torch.add(add, result, out=result if out is None else out)

    @cached_property
    def dense(self) -> Tensor:
        return shared(_densify(self.pattern.index, self.weights.to(self._like), self.columns))

    def _bags(self, planes: int) -> tuple[Tensor, Tensor]:
        """Index and weights for a stack of planes."""
        table = self._table
        if table[0] != planes:
            index = self.pattern.index + self.columns * torch.arange(planes, device="cpu")[:, None, None]
            weights = self.weights[0].to(self._like).expand(planes, -1, -1)
            table = self._table = (
                planes,
                index.flatten(0, 1).contiguous(),
                weights.flatten(0, 1).contiguous(),
            )
        return table[1:]

    def _by_tiles(self, x: Tensor) -> Tensor:
        out = x.new_empty(len(x), self.rows)
        for strip, tiles in zip(self.pattern.tiling[0], self._tiles, strict=True):
            target = out.narrow(1, strip.row, strip.count * strip.height)
            source = x.narrow(1, strip.column, (strip.count - 1) * strip.step + strip.width)
            if strip.count == 1:
                target.addmm_(source, tiles[0], beta=int(strip.adds))
            else:
                products = torch.bmm(source.unfold(1, strip.width, strip.step).transpose(0, 1), tiles)
                target.unflatten(1, (strip.count, -1)).copy_(products.transpose(0, 1))
        return out

    @cached_property
    def _tiles(self) -> list[Tensor]:
        strips, places, shape = self.pattern.tiling
        lines = self.weights.new_zeros(shape).put_(places, self.weights, accumulate=True).to(self._like)
        return [
            lines[s.slot : s.slot + s.count * s.width, : s.height].unflatten(0, (s.count, -1)) for s in strips
        ]


def _sum_lines(lines: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    # An embedding bag is torch's fastest weighted sum of whole lines.
    starts = _starts(*index.shape)
    return torch.embedding_bag(lines, index.view(-1), starts, per_sample_weights=weights.view(-1))[0]


@lru_cache(maxsize=64)
def _starts(bags: int, size: int) -> Tensor:
    return torch.arange(0, bags * size, size, device="cpu")


def _densify(index: Tensor, weights: Tensor, columns: int) -> Tensor:
    matrix = weights.new_zeros(*weights.shape[:3], columns)
    return matrix.scatter_add_(-1, index.expand_as(weights), weights)
