"""The matrix M = TᵀT + ε of a penalty, diagonal in the Fourier or the cosine basis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from fsr_torch._tensors import Size, along, fold, spatial
from fsr_torch.core.fourier import power

EPSILON = 1e-8
"""Keeps M invertible. The paper's value."""


@dataclass(frozen=True)
class Metric:
    values: Tensor
    """Eigenvalues, (1, C|1, …), in the order of `fftn` or of the type-II cosine transform."""
    periodic: bool
    shift: float = 0
    """What was added to TᵀT + ε."""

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


class Penalty(ABC):
    """M as autograd sees it: a function of its tensors."""

    periodic: bool
    shift: float = 0
    """A multiple of the identity to add."""
    tensors: tuple[Tensor, ...] = ()

    @abstractmethod
    def metric(self, x: Tensor, *tensors: Tensor) -> Metric:
        """For pictures like x."""

    def pairing(self, u: Tensor, v: Tensor, *tensors: Tensor) -> Tensor:
        """⟨u, M v⟩, in steps that autograd can follow."""
        raise NotImplementedError(f"{type(self).__name__} has no tensors")


class Differences(Penalty):
    """Of neighbours along each axis."""

    def __init__(self, periodic: bool, shift: float = 0) -> None:
        self.periodic, self.shift = periodic, shift

    def metric(self, x: Tensor, *tensors: Tensor) -> Metric:
        values = x.new_full((1,) * x.ndim, EPSILON + self.shift)
        for dim, n in enumerate(x.shape[2:], 2 - x.ndim):
            k = torch.arange(n, dtype=x.dtype, device=x.device)
            cycles = torch.minimum(k, n - k) / n if self.periodic else k / (2 * n)
            values = values + along((2 * torch.sin(math.pi * cycles)).square(), dim)
        return Metric(values, self.periodic, self.shift)


class Filters(Penalty):
    """Circular convolutions, (F, …), each about index `k // 2`."""

    periodic = True

    def __init__(self, filters: Tensor) -> None:
        self.tensors = (filters,)

    def metric(self, x: Tensor, *tensors: Tensor) -> Metric:
        return Metric(
            power(filter_spectra(tensors[0], x, whole=True)).sum(0)[None, None] + (EPSILON + self.shift),
            True,
            self.shift,
        )

    def pairing(self, u: Tensor, v: Tensor, *tensors: Tensor) -> Tensor:
        return (filtered(tensors[0], u) * filtered(tensors[0], v)).sum()


def filter_spectra(filters: Tensor, x: Tensor, whole: bool = False) -> Tensor:
    """In the order of x's `rfftn`, or `fftn` if `whole`."""
    placed = fold(filters.to(x.dtype), x.shape[2:], [-(k // 2) for k in filters.shape[1:]])
    return (torch.fft.fftn if whole else torch.fft.rfftn)(placed, dim=tuple(range(1, filters.ndim)))


def filtered(filters: Tensor, x: Tensor) -> Tensor:
    """(B, C, F, …)"""
    dims = tuple(range(2 - x.ndim, 0))
    return torch.fft.irfftn(
        torch.fft.rfftn(x, dim=dims)[:, :, None] * filter_spectra(filters, x), x.shape[2:], dims
    )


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
            line = torch.fft.irfft(spectrum.mul_(turn.conj_physical()), n)
            x = line.new_empty(line.shape)
            x[..., ::2], x[..., 1::2] = line[..., : (n + 1) // 2], line[..., (n + 1) // 2 :].flip(-1)
        return x
