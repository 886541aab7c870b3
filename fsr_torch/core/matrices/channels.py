"""The matrices that act on each pixel's channels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.core.geometry import Layout
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import ElementaryMatrix, Factors, GramSolve, Period
from fsr_torch.support.precision import exactly, is_rounded
from fsr_torch.support.tensors import Size


def mix(matrix: Tensor, x: Tensor) -> Tensor:
    """(B|1, outputs, inputs) times each pixel's channels."""
    mixed = exactly(torch.bmm, matrix.expand(x.shape[0], -1, -1), x.flatten(2))
    return mixed.unflatten(2, x.shape[2:])


def add_mix(total: Tensor, matrix: Tensor, x: Tensor) -> None:
    """Add `mix(matrix, x)` to a contiguous tensor, in place."""
    if is_rounded(x):
        total += mix(matrix, x)
    else:
        total.flatten(2).baddbmm_(matrix.expand(x.shape[0], -1, -1), x.flatten(2))


class Mix(ElementaryMatrix):
    """Weighted sums of the channels, for pictures with so many axes. `matrix` is (B|1, outputs, inputs)."""

    mixes_channels = wraps = is_periodic = True

    def __init__(self, matrix: Tensor, axes: int) -> None:
        self._matrix = matrix
        self._axes = axes
        self.batch = len(matrix)

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "Mix":
        return Mix(tensors[0].to(x.dtype, copy=True), len(layout.grids))

    def apply(self, x: Tensor) -> Tensor:
        return mix(self._matrix, x)

    def adjoint(self, w: Tensor) -> Tensor:
        return mix(self._matrix.mT, w)

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        return exactly(torch.bmm, w.flatten(2), x.flatten(2).mT).sum_to_size(self._matrix.shape)

    def low_shape(self, shape: Sequence[int]) -> Size:
        return shape[0], self._matrix.shape[1], *shape[2:]

    @property
    def period(self) -> Period:
        return Period.pixelwise((1,) * self._axes)

    def circulant(self, size: Size, like: Tensor) -> "Mix":
        return Mix(moved(self._matrix, like), self._axes)

    def factors(self) -> Factors:
        return Factors(self._matrix, None)


class ColourFilter(ElementaryMatrix):
    """Each pixel keeps one of so many channels. `tile` is its height and width, and then the channels."""

    mixes_channels = wraps = True
    outputs = 1

    def __init__(self, tile: Size, channels: int, size: Size, like: Tensor) -> None:
        self._tile = tile
        self._channels = channels
        self.low = size
        self.is_periodic = all(n % p == 0 for n, p in zip(size, tile[:2], strict=True))

        one = torch.tensor(tile[2:], device="cpu").view(tile[:2]).to(like.device)
        repeats = [-(-n // p) for n, p in zip(size, tile[:2], strict=True)]
        self._chosen = one.repeat(repeats)[None, None, : size[0], : size[1]].contiguous()
        numbers = torch.arange(channels, device=like.device).view(-1, 1, 1)
        self._mask = (self._chosen == numbers).to(like.dtype)

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "ColourFilter":
        return ColourFilter(layout.options, layout.channels[0], layout.high, x)

    def apply(self, x: Tensor) -> Tensor:
        return x.gather(1, self._chosen.expand(x.shape[0], -1, -1, -1))

    def adjoint(self, w: Tensor) -> Tensor:
        return self._mask * w

    def gram_inverse(self, x: Tensor) -> GramSolve:
        """Each sample of y is another one of x, so A Aᵀ is the identity."""
        return GramSolve(lambda r, mu: r / (1 + mu), exact=True)

    @property
    def period(self) -> Period:
        return Period.pixelwise(self._tile[:2])

    def circulant(self, size: Size, like: Tensor) -> "ColourFilter":
        return ColourFilter(self._tile, self._channels, size, like)
