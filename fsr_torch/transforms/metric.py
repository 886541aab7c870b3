"""The matrix M = TᵀT + ε of a penalty, diagonal in the Fourier or the cosine basis."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from fsr_torch._forms import Form
from fsr_torch._tensors import Size, spatial

EPSILON = 1e-8
"""Keeps M invertible. The paper's value."""


@dataclass(frozen=True)
class Metric:
    values: Tensor
    """Eigenvalues, (1, C|1, …), in the order of `fftn` or of the type-II cosine transform."""
    periodic: bool
    form: Form = Form()

    @property
    def at_zero(self) -> Tensor:
        """The eigenvalue of constant pictures."""
        return origin(self.values)

    def inverse_gains(self) -> Tensor:
        """Ψ = M⁻¹ without frequency 0, where it can be 1/ε and would multiply rounding errors by as much."""
        gains = self.values.reciprocal()
        origin(gains).zero_()
        return gains

    def baseband(self, size: Size) -> "Metric":
        """M on the frequencies that a coarser grid can hold."""
        values = self.values
        for dim, m in enumerate(size, 2):
            index = torch.arange(m, device=values.device)
            if self.periodic:
                index = torch.where(2 * index <= m, index, index - m + values.shape[dim])
            values = values.index_select(dim, index)
        return Metric(values, self.periodic)

    def multiplier(self, gains: Tensor) -> Callable[[Tensor], Tensor]:
        """The map with this basis and the eigenvalues `gains`."""
        if not self.periodic:
            return _CosineFilter(gains)
        size, dims, half = (
            gains.shape[2:],
            spatial(gains),
            gains[..., : gains.shape[-1] // 2 + 1].contiguous(),
        )
        return lambda x: torch.fft.irfftn(torch.fft.rfftn(x, dim=dims).mul_(half), size, dims)


def origin(x: Tensor) -> Tensor:
    """A view of each plane's first entry."""
    return x[(slice(None), slice(None), *(slice(1),) * (x.ndim - 2))]


class _CosineFilter:
    """Makhoul's cosine transform: reorder an axis of n samples, take its `rfft`, and turn each phase.

    Entry k then holds coefficient k in its real part and coefficient n − k in its imaginary part.
    """

    def __init__(self, gains: Tensor) -> None:
        self._size, self._turns = gains.shape[2:], []
        for dim, n in enumerate(self._size, 2):
            k = torch.arange(n // 2 + 1, device=gains.device)
            self._turns.append((k.to(gains.dtype) * (-0.5j * math.pi / n)).exp())
            gains = gains.index_select(dim, torch.stack([k, -k % n], 1).flatten())
        self._gains = gains.movedim(2, -1).contiguous()

    def __call__(self, x: Tensor) -> Tensor:
        # Each axis takes its turn as the last one, where FFTs are fast.
        for i, turn in enumerate(reversed(self._turns)):
            x = x.movedim(-1, 2) if i else x
            line = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
            x = torch.view_as_real(torch.fft.rfft(line).mul_(turn)).flatten(-2)
        x = x.mul_(self._gains)
        for i, (n, turn) in enumerate(zip(self._size, self._turns, strict=True)):
            x = x.movedim(2, -1) if i else x
            spectrum = torch.view_as_complex(x.contiguous().unflatten(-1, (-1, 2)))
            line = torch.fft.irfft(spectrum.mul_(turn.conj()), n)
            x = line.new_empty(line.shape)
            x[..., ::2], x[..., 1::2] = line[..., : (n + 1) // 2], line[..., (n + 1) // 2 :].flip(-1)
        return x
