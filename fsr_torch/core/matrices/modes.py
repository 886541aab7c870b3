"""The eigenvalues of A Ψ Aᵀ, where Ψ = (W M)⁻¹, and how their eigenvectors spread over the pixels.

They give two things for any μ: the diagonal of (AᵀA/μ + W M)⁻¹, and the log-determinant of 1 + A Ψ Aᵀ/μ.
Autograd can follow both to μ. Along an eigenvector, the first is μ/(value + μ) times that of Ψ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fsr_torch.core.constants import upload
from fsr_torch.core.host import decomposed, moved, on_host
from fsr_torch.core.matrices.blocks import FrequencyBlocks
from fsr_torch.core.matrices.channels import mix
from fsr_torch.core.matrices.sensors import Bands
from fsr_torch.core.phases import adjoint
from fsr_torch.core.tables import Array
from fsr_torch.support.devices import pad
from fsr_torch.support.precision import exactly
from fsr_torch.support.tensors import Size, along, spatial


class Modes(ABC):
    """The modes of one problem. μ is (B|1, C|1, 1, 1), as in `Request`."""

    tile: Size
    """The diagonal repeats with this size, which may be the whole picture's."""

    @abstractmethod
    def diagonal(self, mu: Tensor) -> Tensor:
        """That of (AᵀA/μ + W M)⁻¹, as (B|1, C|1, *tile)."""

    @abstractmethod
    def log_determinant(self, mu: Tensor) -> Tensor:
        """That of 1 + A Ψ Aᵀ/μ for each linear system, shaped like μ."""


class _AtFrequencies(NamedTuple):
    values: Tensor
    energies: Tensor
    """Of each eigenvector, in each phase of x."""
    unseen: Tensor
    """The rest of the diagonal of Ψ."""


class BlockModes(Modes):
    """The modes of periodic A and M, where each channel may have a weight in M."""

    def __init__(self, blocks: FrequencyBlocks, weights: Tensor | None) -> None:
        self.tile = blocks.period
        phases = math.prod(self.tile)
        rows = None if weights is None else on_host(weights).flatten(1).repeat_interleave(phases, 1)

        def decompose(a: Tensor, m: Tensor | None) -> _AtFrequencies:
            m = a.real.new_ones(1, 1, a.shape[2], a.shape[4]) if m is None else m
            if rows is not None:
                m = m * (rows[:, None, None] if m.ndim < a.ndim else rows[:, None, None, :, None])
            if m.ndim < a.ndim:
                root = m.rsqrt()
                _, singular, turn = decomposed(torch.linalg.svd, a * root.unsqueeze(3), full_matrices=False)
                vectors = adjoint(turn) * root.unsqueeze(4)
                # Ψ is the same on all phases of a channel.
                whole = m.reciprocal().unflatten(3, (-1, phases)).mean(4).repeat_interleave(phases, 3)
            else:
                root = adjoint(decomposed(torch.linalg.inv, decomposed(torch.linalg.cholesky, m)))
                _, singular, turn = decomposed(torch.linalg.svd, a @ root, full_matrices=False)
                vectors = root @ adjoint(turn)
                whole = root.abs().square().sum(4)
            energies = blocks.energy_by_phase(vectors)
            return _AtFrequencies(singular.square(), energies, (whole - energies.sum(4)).clamp_min(0))

        values, energies, unseen = blocks.decompose(decompose)
        counts = moved(blocks.frequency_counts(), values)
        self._values = values.flatten(2)
        self._counts = counts.repeat(values.shape[2])
        self._weights = (energies * (counts / counts.sum())).flatten(3).mT
        self._unseen = (unseen * (counts / counts.sum())).sum(3)

    def diagonal(self, mu: Tensor) -> Tensor:
        mu = mu.flatten(2)
        shrinkage = (mu / (self._values + mu)).unsqueeze(2)
        phases = exactly(torch.matmul, shrinkage, self._weights).squeeze(2) + self._unseen
        return phases.view(len(phases), -1, *self.tile)

    def log_determinant(self, mu: Tensor) -> Tensor:
        total = ((self._values / mu.flatten(2)).log1p() * self._counts).sum(2)
        return along(total, 1 - mu.ndim)


class SeparableModes(Modes):
    """The modes of an A that acts on each axis by itself, with these matrices (B|1, C|1, m, n), and no M."""

    def __init__(self, matrices: Sequence[Array], like: Tensor) -> None:
        self.tile = tuple(matrix.shape[3] for matrix in matrices)
        self._weights = []
        values = seen = np.ones((1, 1))
        for matrix in matrices:
            _, singular, turn = np.linalg.svd(matrix, full_matrices=False)
            weights = turn**2
            self._weights.append(upload(weights, like.dtype, like.device))
            values, seen = _outer(values, singular**2), _outer(seen, weights.sum(2))
        self._values = upload(values, like.dtype, like.device)
        self._unseen = upload((1 - seen).clip(0), like.dtype, like.device)

    def diagonal(self, mu: Tensor) -> Tensor:
        total = mu / (self._values + mu)
        for weights in self._weights:  # each product moves its axis to the end
            rest = total.shape[3:]
            total = exactly(torch.matmul, total.flatten(3).mT, weights).unflatten(2, rest)
        return total + self._unseen

    def log_determinant(self, mu: Tensor) -> Tensor:
        return (self._values / mu).log1p().sum(spatial(self._values), keepdim=True)


class FusedModes(Modes):
    """The modes of a coarse sensor that mixes no bands and of sharp ones, from those of the coarse one."""

    def __init__(self, planes: Modes, bands: Bands, pixels: int) -> None:
        self.tile = planes.tile
        self._planes = planes
        self._pixels = pixels
        self._shares = bands.v.square()
        self._sharp = pad(bands.singular.square(), (0, bands.v.shape[2] - bands.singular.shape[1]))

    def diagonal(self, mu: Tensor) -> Tensor:
        raised = mu + along(self._sharp, 1 - mu.ndim)
        return mix(self._shares, self._planes.diagonal(raised) * (mu / raised))

    def log_determinant(self, mu: Tensor) -> Tensor:
        sharp = along(self._sharp, 1 - mu.ndim)
        bands = self._planes.log_determinant(mu + sharp) + self._pixels * (sharp / mu).log1p()
        return bands.sum(1, keepdim=True)


def _outer(product: Array, factor: Array) -> Array:
    """For each plane, with the factor's axis last."""
    return product[..., None] * factor.reshape(*factor.shape[:2], *[1] * (product.ndim - 2), -1)
