"""The eigenvalues of A Ψ Aᵀ, where Ψ = (ρ M)⁻¹, and how their eigenvectors spread over the pixels.

They give two things for any μ: the diagonal of (AᵀA/μ + ρ M)⁻¹, and the log-determinant of 1 + A Ψ Aᵀ/μ.
Autograd can follow both to μ. Along an eigenvector, the first is μ/(value + μ) times that of Ψ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fsr_torch._devices import pad
from fsr_torch._precision import exactly
from fsr_torch._tensors import Size, along, spatial
from fsr_torch.core.constants import upload
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.blocks import Blocks
from fsr_torch.core.matrices.sensors import Bands
from fsr_torch.core.phases import adjoint
from fsr_torch.core.products.channels import mix
from fsr_torch.core.tables import Array


class Modes(ABC):
    """μ is (B|1, C|1, 1, 1), as in `Request`."""

    tile: Size
    """The diagonal repeats with this size, which may be the whole picture's."""

    @abstractmethod
    def diagonal(self, mu: Tensor) -> Tensor:
        """(B|1, C|1, *tile)"""

    @abstractmethod
    def log_determinant(self, mu: Tensor) -> Tensor:
        """One for each linear system, shaped like μ."""


class BlockModes(Modes):
    """For periodic A and M. `ratios` are on the host."""

    def __init__(self, blocks: Blocks, ratios: Tensor | None, like: Tensor) -> None:
        self.tile = blocks.period
        a = blocks.measure_a()
        metric = blocks.measure_metric()
        if metric is None:
            metric = a.real.new_ones(1, 1, 1, a.shape[4])
        if ratios is not None:
            rows = ratios.flatten(1).repeat_interleave(math.prod(self.tile), 1)[:, None, None]
            metric = metric * (rows if metric.ndim < a.ndim else rows[..., None])

        if metric.ndim < a.ndim:
            root = metric.rsqrt()
            _, singular, turn = torch.linalg.svd(a * root.unsqueeze(3), full_matrices=False)
            vectors = adjoint(turn) * root.unsqueeze(4)
            whole = blocks.diagonal_by_phase(metric.reciprocal())
        else:
            root = adjoint(torch.linalg.inv(torch.linalg.cholesky(metric)))
            _, singular, turn = torch.linalg.svd(a @ root, full_matrices=False)
            vectors = root @ adjoint(turn)
            whole = root.abs().square().sum(4)

        counts = blocks.frequency_counts()[:, None]
        weights = blocks.by_phase(vectors).abs().square()
        unseen = ((whole - weights.sum(4)).clamp_min(0) * counts).sum(2) / counts.sum()
        weights = weights * (counts / counts.sum())[..., None]
        self._values = moved(singular.square().flatten(2), like)
        self._counts = moved(counts.expand(-1, singular.shape[3]).flatten(), like)
        self._weights = moved(weights.transpose(3, 4).flatten(2, 3), like)
        self._unseen = moved(unseen, like)

    def diagonal(self, mu: Tensor) -> Tensor:
        mu = mu.flatten(2)
        shares = (mu / (self._values + mu)).unsqueeze(2)
        phases = exactly(torch.matmul, shares, self._weights).squeeze(2) + self._unseen
        return phases.view(len(phases), -1, *self.tile)

    def log_determinant(self, mu: Tensor) -> Tensor:
        total = ((self._values / mu.flatten(2)).log1p() * self._counts).sum(2)
        return along(total, 1 - mu.ndim)


class SeparableModes(Modes):
    """For an A that acts on each axis by itself, with these matrices (B|1, C|1, m, n), and no metric."""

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
    """For the sensors of plain_fusion.py, from the modes of the coarse one's planes."""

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
