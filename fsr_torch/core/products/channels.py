"""The products of the operators that act on each pixel's channels."""

import torch
from torch import Tensor

from fsr_torch._precision import exactly, is_rounded
from fsr_torch._tensors import Size
from fsr_torch.core.products.base import Products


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


class MixedChannels(Products):
    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix

    def apply(self, x: Tensor) -> Tensor:
        return mix(self._matrix, x)

    def adjoint(self, w: Tensor) -> Tensor:
        return mix(self._matrix.mT, w)

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        return exactly(torch.bmm, w.flatten(2), x.flatten(2).mT).sum_to_size(self._matrix.shape)


class ChosenChannels(Products):
    """Each pixel keeps the one channel that `pattern` names. That is a tile of `period`, row by row."""

    def __init__(self, pattern: Size, period: Size, channels: int, size: Size, like: Tensor) -> None:
        device = like.device
        tile = torch.tensor(pattern, device="cpu").view(period).to(device)
        repeats = [-(-n // p) for n, p in zip(size, period, strict=True)]
        self._chosen = tile.repeat(repeats)[None, None, : size[0], : size[1]].contiguous()
        self._mask = (self._chosen == torch.arange(channels, device=device).view(-1, 1, 1)).to(like.dtype)

    def apply(self, x: Tensor) -> Tensor:
        return x.gather(1, self._chosen.expand(x.shape[0], -1, -1, -1))

    def adjoint(self, w: Tensor) -> Tensor:
        return self._mask * w
