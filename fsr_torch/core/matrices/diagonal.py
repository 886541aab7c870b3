"""Regularisation matrices M = TᵀT + ε, and those among them that a fast transform makes diagonal."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.backends import backend_for
from fsr_torch.core.host import decomposed, moved
from fsr_torch.core.matrices.base import Period
from fsr_torch.core.products.cosine import in_cosine_order
from fsr_torch.support.cache import lazy
from fsr_torch.support.tensors import Map, Size, along, origin, spatial

EPSILON = 1e-8
"""Keeps M invertible. The paper's value."""


class Regularization(ABC):
    """The symmetric matrix M of a transform. The attributes are as in `Matrix`."""

    batch = 1
    mixes_channels = False
    is_periodic = False
    period: Period
    level: Tensor | float = 1
    """About how many times its circulant approximation it is."""

    @abstractmethod
    def multiply(self, x: Tensor) -> Tensor:
        """M x."""

    @abstractmethod
    def circulant(self, size: Size, like: Tensor) -> "Regularization":
        """The closest periodic matrix, for that size and for tensors like that one."""

    @property
    def diagonal(self) -> "Diagonal | None":
        """M itself, if it is a `Diagonal`."""
        return None

    def unweighted_diagonal(self) -> "Diagonal | None":
        """M without the map that weighs T, if that is a `Diagonal`."""
        return None

    @property
    def separated(self) -> "Separated | None":
        """The factors of M, if T mixes the channels and then does the same to each."""
        return None


class Diagonal(Regularization):
    """An M that is diagonal in the Fourier basis if `periodic`, and otherwise in the cosine basis.

    `values` are its eigenvalues, as in `Spectrum`. `circulant` makes the periodic form of the same transform.
    """

    open_spacing: tuple[float, ...] = ()
    """That of each axis, if M is that of differences which stop at the border."""

    def __init__(
        self, values: Tensor, periodic: bool, circulant: Callable[[Size, Tensor], "Diagonal"] | None = None
    ) -> None:
        self.values = values
        self.is_periodic = periodic
        self._circulant = circulant
        self.batch = len(values)
        self.period = Period.pixelwise((1,) * (values.ndim - 2))

    @staticmethod
    def identity(size: Size, like: Tensor) -> "Diagonal":
        return Diagonal(like.new_ones(1, 1, *size), periodic=True)

    @property
    def diagonal(self) -> "Diagonal":
        return self

    def multiply(self, x: Tensor) -> Tensor:
        return self._product(x)

    def filter(self, gains: Tensor) -> Map:
        """The map with M's eigenvectors and the eigenvalues `gains`."""
        size, dims = gains.shape[2:], spatial(gains)
        if not self.is_periodic:
            basis, ordered = backend_for(gains).cosines(tuple(size), gains), in_cosine_order(gains)
            return lambda x: basis.synthesise(basis.analyse(x).mul_(ordered))
        half = gains[..., : size[-1] // 2 + 1].contiguous()
        return lambda x: torch.fft.irfftn(torch.fft.rfftn(x, dim=dims).mul_(half), size, dims)

    def inverse_gains(self) -> Tensor:
        """Ψ = M⁻¹ without frequency 0, where it can be 1/ε and would multiply rounding errors by as much."""
        gains = self.values.reciprocal()
        origin(gains).zero_()
        return gains

    def constant(self) -> Tensor:
        """The eigenvector of frequency 0: the constant picture of norm 1."""
        size = self.values.shape[2:]
        return self.values.new_full((1, 1, *size), size.numel() ** -0.5)

    def circulant(self, size: Size, like: Tensor) -> "Diagonal":
        if self._circulant is not None:
            return self._circulant(size, like)
        values = moved(self.values, like)
        for dim, (m, n) in enumerate(zip(size, values.shape[2:], strict=True), 2):
            # Each frequency takes the eigenvalue of the nearest one.
            cycles = torch.fft.fftfreq(m, device=like.device)
            index = (cycles * n).round() % n if self.is_periodic else (cycles.abs() * 2 * n).round()
            values = values.index_select(dim, index.long().clamp_max(n - 1))
        return Diagonal(values, periodic=True)

    def scaled(self, factors: Tensor, floor: float) -> "Diagonal":
        """M times a factor (B|1, C) for each channel, plus `floor`."""

        def circulant(size: Size, like: Tensor) -> Diagonal:
            return self.circulant(size, like).scaled(moved(factors, like), floor)

        values = self.values * along(factors, 1 - self.values.ndim) + floor
        return Diagonal(values, self.is_periodic, circulant)

    def baseband(self, size: Size) -> "Diagonal":
        """M on the frequencies that a coarser grid of that size can hold."""
        values = self.values
        for dim, m in enumerate(size, 2):
            index = torch.arange(m, device=values.device)
            if self.is_periodic:
                index = torch.where(2 * index <= m, index, index - m + values.shape[dim])
            values = values.index_select(dim, index)
        return Diagonal(values, self.is_periodic)

    @lazy
    def _product(self) -> Map:
        return self.filter(self.values)


class InOwnBasis(Diagonal):
    """A diagonal M, for an x that is given by its coefficients in M's eigenvectors."""

    def __init__(self, values: Tensor) -> None:
        super().__init__(values, periodic=False)

    def filter(self, gains: Tensor) -> Map:
        return lambda x: x * gains

    def constant(self) -> Tensor:
        coefficients = self.values.new_zeros(1, 1, *self.values.shape[2:])
        origin(coefficients).fill_(1)
        return coefficients


class Separated(NamedTuple):
    """M = planes ⊗ channels + floor."""

    planes: Diagonal | None
    """None is the identity."""
    channels: Tensor
    """(B|1, C, C), positive definite, on the host."""
    floor: float

    def diagonalised(self, x: Tensor) -> tuple[Tensor, Diagonal]:
        """An orthonormal basis of the channels of pictures like x, and M in it."""
        values, basis = (moved(part, x) for part in decomposed(torch.linalg.eigh, self.channels))
        planes = self.planes or Diagonal.identity(x.shape[2:], x)
        return basis, planes.scaled(values, self.floor)

    def with_floor(self) -> tuple[Diagonal | None, Tensor] | None:
        """Two factors whose product is M. None if there are none.

        With planes, the floor is times the channels' factor too. That is at most 1, so they fall short.
        """
        if self.planes is None:
            return None, self.channels + self.floor * torch.eye(self.channels.shape[1], device="cpu")
        if self.floor > EPSILON:
            return None
        largest = decomposed(torch.linalg.eigvalsh, self.channels)[:, -1:]
        return self.planes.scaled(moved(largest, self.planes.values), self.floor), self.channels / largest[
            ..., None
        ]
