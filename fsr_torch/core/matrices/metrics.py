"""The matrix M = TᵀT + ε of a transform T, at one size, dtype and device."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from fsr_torch._tensors import Size, along, origin, spatial
from fsr_torch.core.cosine import CosineFilter
from fsr_torch.core.fourier import filter_spectra, power
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import Period

EPSILON = 1e-8
"""Keeps M invertible. The paper's value."""


class Metric(ABC):
    """The attributes are those of `Matrix`."""

    batch = 1
    mixes_channels = False
    period: Period | None = None
    is_periodic = False
    level: Tensor | float = 1
    """About how many times its twin it is."""

    @abstractmethod
    def multiply(self, x: Tensor) -> Tensor:
        """M x."""

    @abstractmethod
    def twin(self, size: Size, like: Tensor) -> "Metric":
        """The closest periodic metric, as in `Matrix`."""


class Diagonal(Metric):
    """One that is diagonal in the Fourier basis if `periodic`, and otherwise in the cosine basis.

    `values` are its eigenvalues, (B|1, C|1, …), in the order of `fftn` or of the type-II cosine transform.
    """

    def __init__(
        self, values: Tensor, periodic: bool, twin: Callable[[Size, Tensor], "Diagonal"] | None = None
    ) -> None:
        self.values = values
        self.is_periodic = periodic
        self._twin = twin
        self.batch = len(values)
        self.period = Period.of_one(values.ndim - 2)

    @property
    def is_plain(self) -> bool:
        """Whether it is a transform's own, so that its twin is that of the same transform, exactly."""
        return self._twin is not None

    def multiply(self, x: Tensor) -> Tensor:
        return self._multiply(x)

    def twin(self, size: Size, like: Tensor) -> "Diagonal":
        if self._twin is not None:
            return self._twin(size, like)
        return self.at_frequencies_of(size, like)

    def at_frequencies_of(self, size: Size, like: Tensor) -> "Diagonal":
        """A periodic metric of another size, with the eigenvalue of the nearest frequency for each."""
        values = moved(self.values, like)
        for dim, (m, n) in enumerate(zip(size, values.shape[2:], strict=True), 2):
            cycles = torch.fft.fftfreq(m, device=like.device)
            index = (cycles * n).round() % n if self.is_periodic else (cycles.abs() * 2 * n).round()
            values = values.index_select(dim, index.long().clamp_max(n - 1))
        return Diagonal(values, True)

    def inverse_gains(self) -> Tensor:
        """Ψ = M⁻¹ without frequency 0, where it can be 1/ε and would multiply rounding errors by as much."""
        gains = self.values.reciprocal()
        origin(gains).zero_()
        return gains

    def baseband(self, size: Size) -> "Diagonal":
        """M on the frequencies that a coarser grid can hold."""
        values = self.values
        for dim, m in enumerate(size, 2):
            index = torch.arange(m, device=values.device)
            if self.is_periodic:
                index = torch.where(2 * index <= m, index, index - m + values.shape[dim])
            values = values.index_select(dim, index)
        return Diagonal(values, self.is_periodic)

    def multiplier(self, gains: Tensor) -> Callable[[Tensor], Tensor]:
        """The map with this basis and the eigenvalues `gains`."""
        if not self.is_periodic:
            return CosineFilter(gains)
        size, dims = gains.shape[2:], spatial(gains)
        half = gains[..., : size[-1] // 2 + 1].contiguous()
        return lambda x: torch.fft.irfftn(torch.fft.rfftn(x, dim=dims).mul_(half), size, dims)

    @cached_property
    def _multiply(self) -> Callable[[Tensor], Tensor]:
        return self.multiplier(self.values)


def of_differences(periodic: bool, floor: float, size: Size, like: Tensor) -> Diagonal:
    """For the differences between neighbours along each axis. `floor` is added to every eigenvalue."""
    values = like.new_full((1,) * (2 + len(size)), floor)
    for dim, n in enumerate(size, -len(size)):
        k = torch.arange(n, dtype=like.dtype, device=like.device)
        cycles = torch.minimum(k, n - k) / n if periodic else k / (2 * n)
        values = values + along((2 * torch.sin(math.pi * cycles)).square(), dim)
    return Diagonal(values, periodic, partial(of_differences, True, floor))


def of_filters(filters: Tensor, floor: float, size: Size, like: Tensor) -> Diagonal:
    """For circular convolutions with `filters`, (F, …)."""
    energy = power(filter_spectra(moved(filters, like), size, whole=True)).sum(0)
    return Diagonal(energy[None, None] + floor, True, partial(of_filters, filters, floor))
