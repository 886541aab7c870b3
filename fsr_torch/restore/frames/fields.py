"""Small tools for planes and for fields of places. Planes are (…, h, w), and places (2, h, w)."""

import math

import torch
from torch import Tensor

from fsr_torch import kernels
from fsr_torch.core.products.sampling import Sampling
from fsr_torch.operators.blur import BlurDownsample

PAD = 4
"""`Sampling` keeps away from the border, so planes are extended by this much before they are read."""


def smooth(planes: Tensor, sigma: float) -> Tensor:
    size, x = 2 * math.ceil(2.5 * sigma) + 1, planes.reshape(1, -1, *planes.shape[-2:])
    row = kernels.gaussian((1, size), sigma, dtype=x.dtype, device=x.device)
    return BlurDownsample(row.T, 1, "reflect")(BlurDownsample(row, 1, "reflect")(x)).view(planes.shape)


def places(plane: Tensor) -> Tensor:
    """Each sample's own row and column."""
    lines = [torch.arange(n, dtype=plane.dtype, device=plane.device) for n in plane.shape[-2:]]
    return torch.stack(torch.meshgrid(lines, indexing="ij"))


class Reader:
    """Reads (C, h, w) planes at any places. Like `Sampling`, it smooths a little, even at their own."""

    def __init__(self, planes: Tensor) -> None:
        self._size, self._padded = (
            planes.shape[1:],
            torch.nn.functional.pad(planes[None], [PAD] * 4, "replicate")[0],
        )

    def __call__(self, at: Tensor) -> Tensor:
        return self._sampling(at).read(self._padded)

    def with_slopes(self, at: Tensor) -> tuple[Tensor, Tensor]:
        return self._sampling(at).read_with_slopes(self._padded)

    def covers(self, at: Tensor, margin: float = 0) -> Tensor:
        rows, columns = ((p >= margin) & (p <= n - 1 - margin) for p, n in zip(at, self._size, strict=True))
        return rows & columns

    def _sampling(self, at: Tensor) -> Sampling:
        return Sampling(at + PAD, self._padded.shape[1:])


def least_squares(columns: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """The n factors of (n, …) `columns` whose sum is nearest to `target`. Those that it leaves open are 0."""
    rows = torch.cat([columns, target[None]]).mul(weights.sqrt()).flatten(1).cpu().double()
    normal = rows[:-1] @ rows.T
    ridge = 1e-7 * normal.diagonal().diag() + (1e-12 * normal.diagonal().max() + 1e-30) * torch.eye(
        len(columns), device="cpu"
    )
    return torch.linalg.solve(normal[:, :-1] + ridge, normal[:, -1]).to(target.dtype).to(target.device)


def robust_weights(residual: Tensor) -> Tensor:
    """Less for areas that fit worse than most: they hold aliasing, or something that moves."""
    local = smooth(residual.square(), 2)
    return (local + local.flatten()[::7].median() + 1e-7).reciprocal()
