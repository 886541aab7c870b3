"""The constant matrices of one axis. NumPy computes them on the host, in float64, where no tracer sees it."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fsr_torch.core.geometry import Axis, Grid, extend

Array = NDArray[Any]
Table = tuple[Array, Array]
"""A banded matrix: row i holds `weights[..., i, :]` in the columns `index[i]`. Repeated columns add up."""


def _cubic(t: Array) -> Array:
    """Keys's cubic with a = −0.5."""
    t = abs(t)
    return np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, -0.5 * (t - 1) * (t - 2) ** 2)


FILTERS: dict[str, tuple[float, Callable[[Array], Array]]] = {
    "bicubic": (2, _cubic),
    "bilinear": (1, lambda t: 1 - abs(t)),
    "box": (0.5, np.ones_like),
    "lanczos": (3, lambda t: np.sinc(t) * np.sinc(t / 3)),
    "gaussian": (2, lambda t: np.exp(-2 * t * t)),
}
"""Radius and shape, in low-resolution pixels."""


@lru_cache(maxsize=64)
def resampling(kind: str, padding: str, transposed: bool, *numbers: int) -> Table:
    """The matrix from high to low resolution on the grid `numbers`. Interpolation is a transposed one."""
    grid = Grid(*numbers)
    if kind == "interpolation":
        table = _interpolation(grid, padding)
        return table if transposed else transposed_table(table, grid.samples)
    table = _reduction(grid, kind, padding)
    return transposed_table(table, grid.size) if transposed else table


def reduction_taps(name: str, grid: Grid) -> tuple[int, Array]:
    """At a whole scale a reduction is a blur. This is where its first output starts to read, and its taps."""
    position, weights = reduction_window(grid._replace(samples=1), name)
    return int(position[0, 0]), weights[0] / weights.sum()


def convolution(axis: Axis, taps: Array) -> Table:
    """For one-dimensional stencils, (B|1, C|1, taps)."""
    position = axis.start + axis.scale * np.arange(axis.outputs)[:, None] + np.arange(axis.taps)
    index = extend(position, axis.size, axis.padding)
    return index, taps[:, :, None] * ((index == position) | (axis.padding != "zeros"))


def dense(table: Table, columns: int) -> Array:
    index, weights = table
    matrix = np.zeros((*weights.shape[:-1], columns))
    for tap, column in enumerate(index.T):
        matrix[..., np.arange(len(index)), column] += weights[..., tap]
    return matrix


@lru_cache(maxsize=8)
def waves(n: int, frequencies: int) -> tuple[Array, Array, Array]:
    """A Fourier transform's cosines and sines, and how many frequencies each row stands for."""
    k = np.arange(frequencies)
    angle = k[:, None] * np.arange(n) % n * (2 * np.pi / n)
    return np.cos(angle), np.sin(angle), 1.0 + ((2 * k % n != 0) & (frequencies < n))


def reduction_window(grid: Grid, name: str) -> Table:
    """The positions that each sample reads, beyond the border too, and the filter's values there."""
    radius, shape = FILTERS[name]
    # Distances are whole numbers of the grid's unit, which keeps a box's edges exact.
    centre = grid.first + grid.step * np.arange(grid.samples)[:, None]
    reach = int(radius * grid.step)
    position = (centre - reach) // grid.unit + 1 + np.arange(-(-2 * reach // grid.unit))
    distance = position * grid.unit - centre
    return position, shape(distance / grid.step) * (distance <= reach)


def _reduction(grid: Grid, name: str, padding: str) -> Table:
    position, weights = reduction_window(grid, name)
    within = weights * ((position >= 0) & (position < grid.size))
    kept = within if padding in ("renormalize", "zeros") else weights
    total = (within if padding == "renormalize" else weights).sum(1, keepdims=True)
    return extend(position, grid.size, padding), kept / total


def _interpolation(grid: Grid, padding: str) -> Table:
    at = (np.arange(grid.size)[:, None] * grid.unit - grid.first) / grid.step
    position = np.floor(at).astype(np.int64) + np.arange(-1, 3)
    return extend(position, grid.samples, padding), _cubic(position - at)


def transposed_table(table: Table, columns: int) -> Table:
    index, weights = table
    rows = len(index)
    # Number the entries column by column, and add up those that are repeated.
    entries, place = np.unique((index * rows + np.arange(rows)[:, None]).ravel(), return_inverse=True)
    sums = np.bincount(place, weights.ravel())
    counts = np.bincount(entries // rows, minlength=columns)
    ends = counts.cumsum()[:, None]
    slots = ends - counts[:, None] + np.arange(counts.max())
    source = np.minimum(slots, ends - 1).clip(0)  # short rows repeat their last column, with no weight
    return entries[source] % rows, sums[source] * (slots < ends)
