"""Operators that are made of others. Their derivatives follow from those of their parts."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._tensors import Size, stand_in
from fsr_torch.core.autograd.linear import Gradients, Linear, Pairs, total
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.chain import chain
from fsr_torch.core.matrices.stack import Stack
from fsr_torch.core.matrices.trials import mask_of
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.core.packing import pack, packed_shape, unpack

T = TypeVar("T")
CHAINED, STACKED = 1, 2
"""How their integers begin."""


class Combined(Linear):
    """For x of `shape`, whatever its batch. The tensors are those of all parts, in their order."""

    tag: int

    def __init__(self, parts: Sequence[Linear], shape: Size, cache: Cache) -> None:
        self.parts = list(parts)
        self.shape = shape
        self.cache = cache
        self.tensors = tuple([tensor for part in parts for tensor in part.tensors])
        self.mixes_channels = any(part.mixes_channels for part in parts)
        if all(part.key is not None for part in parts):
            self.key = (self.tag, shape[1], *[part.key for part in parts])

    def integers(self) -> list[int]:
        parts = [number for part in self.parts for number in part.integers()]
        return [self.tag, len(self.shape) - 1, *self.shape[1:], len(self.parts), *parts]

    def shares(self, values: Sequence[T]) -> list[Sequence[T]]:
        """Of values that go with the tensors, those of each part."""
        found, start = [], 0
        for part in self.parts:
            found.append(values[start : start + len(part.tensors)])
            start += len(part.tensors)
        return found


class Chained(Combined):
    """The first part after the second, and after each of its frames if that makes several."""

    tag = CHAINED

    def __init__(self, parts: Sequence[Linear], shape: Size, cache: Cache) -> None:
        super().__init__(parts, shape, cache)
        self._outer, self._inner = parts
        self.frames = self._outer.frames or self._inner.frames

    def low_shape(self, shape: Sequence[int]) -> Size:
        batch, channels, height, *rest = self._outer.low_shape(self._between(shape))
        return batch, channels, height * max(self._inner.frames, 1), *rest

    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Matrix:
        of_outer, of_inner = self.shares(tensors)
        outer, inner = self._outer.matrix(x, of_outer), self._inner.matrix(x, of_inner)
        # A mask is the root of a confidence, which has better preconditioners than an unknown factor.
        mask = None if self.frames else mask_of(outer, stand_in(self._between(self.shape), x))
        return chain(outer, inner) if mask is None else Weighted(inner, mask)

    def apply(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        of_outer, of_inner = self.shares(tensors)
        return self._each_frame(self._outer.apply, self._inner.apply(x, of_inner), of_outer)

    def adjoint(self, w: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        of_outer, of_inner = self.shares(tensors)
        return self._inner.adjoint(self._each_frame(self._outer.adjoint, w, of_outer), of_inner)

    def gradients(self, pairs: Pairs, tensors: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        (of_outer, of_inner), (outer_needs, inner_needs) = self.shares(tensors), self.shares(needs)
        outer_pairs: list[tuple[Tensor, Tensor]] = []
        inner_pairs = []
        for w, x in pairs:
            if any(outer_needs):
                outer_pairs += zip(self._frames(w), self._frames(self._inner.apply(x, of_inner)), strict=True)
            if any(inner_needs):
                inner_pairs.append((self._each_frame(self._outer.adjoint, w, of_outer), x))
        return [
            *self._outer.gradients(outer_pairs, of_outer, outer_needs),
            *self._inner.gradients(inner_pairs, of_inner, inner_needs),
        ]

    def tangents(
        self, w: Tensor, x: Tensor, tensors: Sequence[Tensor], moves: Sequence[Tensor | None]
    ) -> tuple[Tensor, Tensor] | None:
        (of_outer, of_inner), (outer_moves, inner_moves) = self.shares(tensors), self.shares(moves)
        terms = []
        frames = zip(self._frames(w), self._frames(self._inner.apply(x, of_inner)), strict=True)
        found = [self._outer.tangents(*frame, of_outer, outer_moves) for frame in frames]
        if all(found):
            forth, back = (torch.cat(side, 2) for side in zip(*found, strict=True))
            terms.append((forth, self._inner.adjoint(back, of_inner)))
        between = self._each_frame(self._outer.adjoint, w, of_outer)
        if (inner := self._inner.tangents(between, x, of_inner, inner_moves)) is not None:
            terms.append((self._each_frame(self._outer.apply, inner[0], of_outer), inner[1]))
        return _sum_of_pairs(terms)

    def _between(self, shape: Sequence[int]) -> Size:
        """The shape of one picture that the inner part makes."""
        batch, channels, height, *rest = self._inner.low_shape(shape)
        return batch, channels, height // max(self._inner.frames, 1), *rest

    def _frames(self, v: Tensor) -> Sequence[Tensor]:
        return v.chunk(self._inner.frames, 2) if self._inner.frames else [v]

    def _each_frame(
        self, product: Callable[[Tensor, Sequence[Tensor]], Tensor], v: Tensor, tensors: Sequence[Tensor]
    ) -> Tensor:
        results = [product(frame, tensors) for frame in self._frames(v)]
        return results[0] if len(results) == 1 else torch.cat(results, 2)


class Stacked(Combined):
    """All parts read x, and y is packed as in packing.py."""

    tag = STACKED

    def low_shape(self, shape: Sequence[int]) -> Size:
        return packed_shape([part.low_shape(shape) for part in self.parts], self.mixes_channels)

    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Matrix:
        parts = [part.matrix(x, own) for part, own in zip(self.parts, self.shares(tensors), strict=True)]
        return Stack(parts, self.shape, self.mixes_channels)

    def apply(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        images = [part.apply(x, own) for part, own in zip(self.parts, self.shares(tensors), strict=True)]
        return pack(images, self.mixes_channels)

    def adjoint(self, w: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        terms = zip(self.parts, self._unpack(w), self.shares(tensors), strict=True)
        first, *rest = (part.adjoint(share, own) for part, share, own in terms)
        return sum(rest, first)

    def gradients(self, pairs: Pairs, tensors: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        if not any(needs):
            return [None] * len(tensors)
        unpacked = [(self._unpack(w), x) for w, x in pairs]
        found: Gradients = []
        for i, (own, own_needs) in enumerate(zip(self.shares(tensors), self.shares(needs), strict=True)):
            found += self.parts[i].gradients([(shares[i], x) for shares, x in unpacked], own, own_needs)
        return found

    def tangents(
        self, w: Tensor, x: Tensor, tensors: Sequence[Tensor], moves: Sequence[Tensor | None]
    ) -> tuple[Tensor, Tensor] | None:
        shares = self._unpack(w)
        terms = zip(self.parts, shares, self.shares(tensors), self.shares(moves), strict=True)
        found = [part.tangents(share, x, own, own_moves) for part, share, own, own_moves in terms]
        if (back := total(pair[1] for pair in found if pair is not None)) is None:
            return None
        forth = [
            torch.zeros_like(share) if pair is None else pair[0]
            for pair, share in zip(found, shares, strict=True)
        ]
        return pack(forth, self.mixes_channels), back

    def _unpack(self, w: Tensor) -> list[Tensor]:
        return unpack(w, [part.low_shape(self.shape) for part in self.parts])


def _sum_of_pairs(pairs: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor] | None:
    first, second = total(pair[0] for pair in pairs), total(pair[1] for pair in pairs)
    return None if first is None or second is None else (first, second)
