"""Operators that are made of others. Their derivatives follow from those of their parts."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from fsr_torch.core.autograd.linear import Gradients, Linear, total
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.chain import chain
from fsr_torch.core.matrices.stack import StackMatrix
from fsr_torch.core.packing import pack, packed_shape, unpack
from fsr_torch.core.products.blur import Pairs
from fsr_torch.support.cache import Cache
from fsr_torch.support.tensors import Map, Size

T = TypeVar("T")


class Combined(Linear):
    """Parts whose tensors follow each other. `numbers` are the other arguments of the subclass."""

    tag: int
    """The number that stands for the class in a compiled graph."""

    def __init__(self, parts: Sequence[Linear], numbers: Size, cache: Cache | None) -> None:
        self.parts = list(parts)
        self.numbers = numbers
        self.cache = cache
        self.tensors = tuple([tensor for part in parts for tensor in part.tensors])
        self.mixes_channels = any(part.mixes_channels for part in parts)
        if all(part.key is not None for part in parts):
            self.key = (self.tag, numbers, *[part.key for part in parts])

    def integers(self) -> list[int]:
        parts = [number for part in self.parts for number in part.integers()]
        return [self.tag, len(self.numbers), *self.numbers, len(self.parts), *parts]

    def _take(self, tensors: tuple[Tensor, ...]) -> None:
        self.parts = [part.with_tensors(own) for part, own in self._shares(tensors)]
        self.tensors = tensors

    def _shares(self, values: Sequence[T]) -> list[tuple[Linear, Sequence[T]]]:
        """Each part, with its own among values that go with the tensors."""
        found, start = [], 0
        for part in self.parts:
            found.append((part, values[start : start + len(part.tensors)]))
            start += len(part.tensors)
        return found


class Chained(Combined):
    """The first part after each frame that the second makes. Its one number is how many those are."""

    tag = 1

    def low_shape(self, shape: Sequence[int]) -> Size:
        (outer, inner), (frames,) = self.parts, self.numbers
        batch, channels, height, *rest = inner.low_shape(shape)
        batch, channels, height, *rest = outer.low_shape((batch, channels, height // frames, *rest))
        return batch, channels, height * frames, *rest

    def matrix(self, x: Tensor) -> Matrix:
        outer, inner = self.parts
        return chain(outer.matrix(x), inner.matrix(x))

    def apply(self, x: Tensor) -> Tensor:
        outer, inner = self.parts
        return self._each_frame(outer.apply, inner.apply(x))

    def adjoint(self, w: Tensor) -> Tensor:
        outer, inner = self.parts
        return inner.adjoint(self._each_frame(outer.adjoint, w))

    def gradients(self, pairs: Pairs, needs: Sequence[bool]) -> Gradients:
        (outer, outer_needs), (inner, inner_needs) = self._shares(needs)
        outer_pairs: list[tuple[Tensor, Tensor]] = []
        inner_pairs = []
        for w, x in pairs:
            if any(outer_needs):
                outer_pairs += zip(self._frames(w), self._frames(inner.apply(x)), strict=True)
            if any(inner_needs):
                inner_pairs.append((self._each_frame(outer.adjoint, w), x))
        return [*outer.gradients(outer_pairs, outer_needs), *inner.gradients(inner_pairs, inner_needs)]

    def tangents(self, w: Tensor, x: Tensor, moves: Sequence[Tensor | None]) -> tuple[Tensor, Tensor] | None:
        (outer, outer_moves), (inner, inner_moves) = self._shares(moves)
        forth, back = [], []
        frames = zip(self._frames(w), self._frames(inner.apply(x)), strict=True)
        of_outer = [outer.tangents(*frame, outer_moves) for frame in frames]
        if all(of_outer):
            images, pulls = (torch.cat(side, 2) for side in zip(*of_outer, strict=True))
            forth.append(images)
            back.append(inner.adjoint(pulls))
        if (of_inner := inner.tangents(self._each_frame(outer.adjoint, w), x, inner_moves)) is not None:
            forth.append(self._each_frame(outer.apply, of_inner[0]))
            back.append(of_inner[1])
        return (sum(forth[1:], forth[0]), sum(back[1:], back[0])) if forth else None

    def _frames(self, v: Tensor) -> Sequence[Tensor]:
        return [v] if self.numbers[0] == 1 else v.chunk(self.numbers[0], 2)

    def _each_frame(self, product: Map, v: Tensor) -> Tensor:
        results = [product(frame) for frame in self._frames(v)]
        return results[0] if len(results) == 1 else torch.cat(results, 2)


class Stacked(Combined):
    """All parts read x, and y is packed as in packing.py. Its numbers are x's shape without the batch."""

    tag = 2

    def low_shape(self, shape: Sequence[int]) -> Size:
        return packed_shape([part.low_shape(shape) for part in self.parts], self.mixes_channels)

    def matrix(self, x: Tensor) -> Matrix:
        return StackMatrix([part.matrix(x) for part in self.parts], (1, *self.numbers), self.mixes_channels)

    def apply(self, x: Tensor) -> Tensor:
        return pack([part.apply(x) for part in self.parts], self.mixes_channels)

    def adjoint(self, w: Tensor) -> Tensor:
        first, *rest = (part.adjoint(own) for part, own in zip(self.parts, self._unpack(w), strict=True))
        return sum(rest, first)

    def gradients(self, pairs: Pairs, needs: Sequence[bool]) -> Gradients:
        if not any(needs):
            return [None] * len(needs)
        unpacked = [(self._unpack(w), x) for w, x in pairs]
        found: Gradients = []
        for i, (part, own_needs) in enumerate(self._shares(needs)):
            found += part.gradients([(pieces[i], x) for pieces, x in unpacked], own_needs)
        return found

    def tangents(self, w: Tensor, x: Tensor, moves: Sequence[Tensor | None]) -> tuple[Tensor, Tensor] | None:
        forth, back = [], []
        for (part, own_moves), own_w in zip(self._shares(moves), self._unpack(w), strict=True):
            image, pull = part.tangents(own_w, x, own_moves) or (torch.zeros_like(own_w), None)
            forth.append(image)
            back.append(pull)
        pull = total(back)
        return None if pull is None else (pack(forth, self.mixes_channels), pull)

    def _unpack(self, w: Tensor) -> list[Tensor]:
        return unpack(w, [part.low_shape((1, *self.numbers)) for part in self.parts])
