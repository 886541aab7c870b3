"""Several matrices that all read x."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from fsr_torch.core.matrices.base import Matrix, Period
from fsr_torch.core.packing import pack, packed_shape, unpack
from fsr_torch.support.tensors import Size


class StackMatrix(Matrix):
    """The matrices `parts`, for x of `shape`. y is packed as in packing.py, with `joint` channels or not."""

    def __init__(self, parts: Sequence[Matrix], shape: Size, joint: bool) -> None:
        self.parts = list(parts)
        self._shape = shape
        self._joint = joint
        self._shapes = [part.low_shape(shape) for part in parts]
        self.batch = max(part.batch for part in parts)
        self.mixes_channels = joint or any(part.mixes_channels for part in parts)
        self.same_for_channels = not joint and all(part.same_for_channels for part in parts)
        self.has_fast_products = all(part.has_fast_products for part in parts)
        self.wraps = all(part.wraps for part in parts)
        self.is_periodic = all(part.is_periodic for part in parts)

    def low_shape(self, shape: Sequence[int]) -> Size:
        return packed_shape([part.low_shape(shape) for part in self.parts], self._joint)

    def pack(self, parts: Sequence[Tensor]) -> Tensor:
        return pack(parts, self._joint)

    def unpack(self, y: Tensor) -> list[Tensor]:
        """Each part's y."""
        if self._joint:
            return unpack(y, self._shapes)
        return unpack(y, [(*y.shape[:2], *shape[2:]) for shape in self._shapes])

    def with_parts(self, parts: Sequence[Matrix], size: Size) -> "StackMatrix":
        """A stack of other parts, packed alike, for x of that size."""
        return StackMatrix(parts, (*self._shape[:2], *size), self._joint)

    def apply(self, x: Tensor) -> Tensor:
        return self.pack([part.apply(x) for part in self.parts])

    def adjoint(self, w: Tensor) -> Tensor:
        (first, share), *rest = zip(self.parts, self.unpack(w), strict=True)
        x = first.adjoint(share)
        for part, share in rest:
            x = part.add_adjoint(x, share)
        return x

    @property
    def period(self) -> Period | None:
        return common_period([part.period for part in self.parts])

    def circulant(self, size: Size, like: Tensor) -> Matrix:
        return self.with_parts([part.circulant(size, like) for part in self.parts], size)

    def split(self, y: Tensor) -> list[Tensor]:
        pairs = zip(self.parts, self.unpack(y), strict=True)
        return [picture for part, share in pairs for picture in part.split(share)]

    def join(self, pictures: Iterator[Tensor]) -> Tensor:
        return self.pack([part.join(pictures) for part in self.parts])


class FrameStack(StackMatrix):
    """Parts whose pictures have one shape, and lie one below the other in y."""

    def __init__(self, parts: Sequence[Matrix], size: Size) -> None:
        super().__init__(parts, (1, 1, *size), joint=False)
        self.size = size
        self.frames = len(parts)

    def low_shape(self, shape: Sequence[int]) -> Size:
        batch, channels, height, *rest = self.parts[0].low_shape(shape)
        return batch, channels, len(self.parts) * height, *rest

    def pack(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts), 2)

    def unpack(self, y: Tensor) -> list[Tensor]:
        return list(y.chunk(len(self.parts), 2))

    def with_parts(self, parts: Sequence[Matrix], size: Size) -> StackMatrix:
        return FrameStack(parts, size)


def common_period(periods: Sequence[Period | None]) -> Period | None:
    """The least period that serves them all, with the steps of the first."""
    known = [period for period in periods if period is not None]
    if len(known) < len(periods):
        return None
    shift = tuple(map(math.lcm, *(period.shift for period in known)))
    radius = tuple(map(max, zip(*(period.radius for period in known), strict=True)))
    margin = tuple(map(max, zip(*(period.margin for period in known), strict=True)))
    return Period(shift, known[0].low(shift), radius, margin)
