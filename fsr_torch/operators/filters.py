"""Resampling filters, and the matrices that reduce or interpolate one axis with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil

import torch
from torch import Tensor

from fsr_torch._tensors import along
from fsr_torch.operators.geometry import extend
from fsr_torch.operators.routes.banded import Banded
from fsr_torch.operators.routes.pattern import Pattern


def _cubic(t: Tensor) -> Tensor:
    """Keys's cubic with a = −0.5."""
    t = t.abs()
    return torch.where(t < 1, (1.5 * t - 2.5) * t * t + 1, -0.5 * (t - 1) * (t - 2) ** 2)


FILTERS: dict[str, tuple[float, Callable[[Tensor], Tensor]]] = {
    "bicubic": (2, _cubic),
    "bilinear": (1, lambda t: 1 - t.abs()),
    "box": (0.5, torch.ones_like),
    "lanczos": (3, lambda t: t.sinc() * (t / 3).sinc()),
    "gaussian": (2, lambda t: (-2 * t * t).exp()),
}
"""Radius and shape, in low-resolution pixels."""


@dataclass(frozen=True)
class Grid:
    """Low-resolution sample i lies at `first + i·step` on an axis of `size` samples."""

    size: int
    samples: int
    first: float
    step: float
    periodic: bool = False

    @classmethod
    def centred(cls, size: int, samples: int) -> "Grid":
        """Both grids cover the same extent, as in image libraries."""
        step = size / samples
        return cls(size, samples, (step - 1) / 2, step)


def reduction(grid: Grid, name: str, padding: str, like: Tensor) -> Banded:
    radius, shape = FILTERS[name]
    # Sample j is at (2j + 1)·samples and output i at (2i + 1)·size. Whole numbers keep a box's edges exact.
    centre = (2 * torch.arange(grid.samples, device="cpu")[:, None] + 1) * grid.size
    reach = round(2 * radius) * grid.size
    first = (centre - reach + grid.samples) // (2 * grid.samples)
    position = first + torch.arange(ceil(reach / grid.samples), device="cpu")
    distance = (2 * position + 1) * grid.samples - centre
    weights = shape(distance.double() / (2 * grid.size)) * (distance <= reach)
    if padding == "renormalize":
        weights = weights * ((position >= 0) & (position < grid.size))
    weights = weights / weights.sum(1, keepdim=True)
    return Banded(Pattern(extend(position, grid.size, padding), grid.size), weights[None, None], like)


def interpolation(grid: Grid, like: Tensor) -> Banded:
    """Bicubic, and constant beyond the last sample unless the axis is periodic."""
    index, weights = _neighbours(grid, "cpu")
    return Banded(Pattern(index, grid.samples), weights[None, None], like)


def interpolate_plainly(grids: Sequence[Grid], y: Tensor) -> Tensor:
    """The same along every axis of y, in steps that any tracer can follow."""
    for dim in range(-1, -len(grids) - 1, -1):
        index, weights = (
            v.to(y.device) for v in _neighbours(grids[dim], "cpu" if y.is_mps else y.device, y.dtype)
        )
        terms = [y.index_select(dim, index[:, i]) * along(weights[:, i], dim) for i in range(4)]
        y = terms[0] + terms[1] + terms[2] + terms[3]
    return y


def _neighbours(
    grid: Grid, device: torch.device | str, dtype: torch.dtype = torch.float64
) -> tuple[Tensor, Tensor]:
    """The four samples around each position, and their weights."""
    at = (torch.arange(grid.size, dtype=torch.float64, device=device)[:, None] - grid.first) / grid.step
    position = at.floor().long() + torch.arange(-1, 3, device=device)
    index = extend(position, grid.samples, "circular" if grid.periodic else "replicate")
    return index, _cubic(position - at).to(dtype)
