"""Filters that are diagonal in the cosine basis, which suits pictures with open borders."""

import math

import torch
from torch import Tensor


class CosineFilter:
    """Multiplies the coefficients of the type-II cosine transform by `gains`, (B|1, C|1, …).

    It uses Makhoul's transform: reorder an axis of n samples, take its `rfft`, and turn each phase. Entry k
    then holds coefficient k in its real part and coefficient n − k in its imaginary part.
    """

    def __init__(self, gains: Tensor) -> None:
        self._size = gains.shape[2:]
        self._turns = []
        for dim, n in enumerate(self._size, 2):
            k = torch.arange(n // 2 + 1, device=gains.device)
            self._turns.append((k.to(gains.dtype) * (-0.5j * math.pi / n)).exp())
            gains = gains.index_select(dim, torch.stack([k, -k % n], 1).flatten())
        self._gains = gains.movedim(2, -1).contiguous()

    def __call__(self, x: Tensor) -> Tensor:
        # Each axis takes its turn as the last one, where FFTs are fast.
        for i, turn in enumerate(reversed(self._turns)):
            x = _transform(x.movedim(-1, 2) if i else x, turn)
        x = x.mul_(self._gains)
        for i, (n, turn) in enumerate(zip(self._size, self._turns, strict=True)):
            x = _invert(x.movedim(2, -1) if i else x, turn, n)
        return x


def _transform(x: Tensor, turn: Tensor) -> Tensor:
    reordered = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
    return torch.view_as_real(torch.fft.rfft(reordered).mul_(turn)).flatten(-2)


def _invert(coefficients: Tensor, turn: Tensor, n: int) -> Tensor:
    spectrum = torch.view_as_complex(coefficients.contiguous().unflatten(-1, (-1, 2)))
    reordered = torch.fft.irfft(spectrum.mul_(turn.conj_physical()), n)
    x = reordered.new_empty(reordered.shape)
    x[..., ::2] = reordered[..., : (n + 1) // 2]
    x[..., 1::2] = reordered[..., (n + 1) // 2 :].flip(-1)
    return x
