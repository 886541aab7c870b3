"""The type-II cosine transform, which suits pictures with open borders.

It is Makhoul's: reorder an axis of n samples, take its `rfft`, and turn each phase. Entry k then holds
coefficient k in its real part, and minus coefficient n − k in its imaginary part.

Each axis takes its turn as the last one, where FFTs are fast. So coefficients have x's first axis last.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


class CosineBasis:
    """The orthonormal transform of pictures of `size`, in the dtype and on the device of `like`."""

    def __init__(self, size: Sequence[int], like: Tensor) -> None:
        self._size = size
        self._turns = [_turn(n, like) for n in size]
        self._returns = [turn.reciprocal() for turn in self._turns]

    def analyse(self, x: Tensor) -> Tensor:
        for i, (n, turn) in enumerate(zip(self._size[::-1], self._turns[::-1], strict=True)):
            spectrum = _spectrum(x.movedim(-1, 2) if i else x, turn)
            x = spectrum.real.new_empty(*spectrum.shape[:-1], n)
            x[..., : n // 2 + 1] = spectrum.real
            torch.neg(spectrum.imag[..., 1 : (n + 1) // 2].flip(-1), out=x[..., n // 2 + 1 :])
        return x

    def synthesise(self, x: Tensor) -> Tensor:
        for i, (n, turn) in enumerate(zip(self._size, self._returns, strict=True)):
            x = x.movedim(2, -1) if i else x
            pairs = x.new_empty(*x.shape[:-1], n // 2 + 1, 2)
            pairs[..., 0] = x[..., : n // 2 + 1]
            pairs[..., 0, 1] = 0
            torch.neg(x[..., (n + 1) // 2 :].flip(-1), out=pairs[..., 1:, 1])
            x = _samples(torch.view_as_complex(pairs), turn, n)
        return x


def in_cosine_order(values: Tensor) -> Tensor:
    """One value for each frequency, with its axes as the coefficients have them."""
    return values.movedim(2, -1).contiguous()


def _turn(n: int, like: Tensor) -> Tensor:
    k = torch.arange(n // 2 + 1, dtype=like.dtype, device=like.device)
    return (k * (-0.5j * math.pi / n)).exp() * ((1 + k.clamp_max(1)) / n).sqrt()


def _spectrum(x: Tensor, turn: Tensor) -> Tensor:
    reordered = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
    return torch.fft.rfft(reordered).mul_(turn)


def _samples(spectrum: Tensor, turn: Tensor, n: int) -> Tensor:
    reordered = torch.fft.irfft(spectrum.mul_(turn), n)
    x = reordered.new_empty(reordered.shape)
    x[..., ::2] = reordered[..., : (n + 1) // 2]
    x[..., 1::2] = reordered[..., (n + 1) // 2 :].flip(-1)
    return x
