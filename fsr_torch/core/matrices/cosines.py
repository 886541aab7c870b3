"""A reduction by a whole scale, from the cosine coefficients of x to those of y.

With mirrored borders, a symmetric filter turns each cosine of x into one cosine of y, its alias. Any other
border changes only a few samples of y at each end. So on each axis A is S + U Vᵀ: S has one entry in each
column, U holds the cosines at those few samples, and V the change to their rows.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fsr_torch.core.backends import backend_for
from fsr_torch.core.constants import upload
from fsr_torch.core.geometry import Grid, Layout
from fsr_torch.core.matrices.structure import Basis, NearlyDiagonalGram, Rebased
from fsr_torch.core.products.cosine import in_cosine_order
from fsr_torch.core.tables import Array, dense, reduction_taps, resampling, transposed_table
from fsr_torch.support.compat import has_values
from fsr_torch.support.precision import exactly


class _Axis(NamedTuple):
    """The factors of A on one axis. A banded matrix is an index and weights, as in tables.py."""

    forth_index: Tensor
    forth_weights: Tensor
    """Of S."""
    back_index: Tensor
    back_weights: Tensor
    """Of [Sᵀ V], which reads y's coefficients followed by Uᵀ of them."""
    u: Tensor
    v: Tensor


def in_cosines(name: str, layout: Layout, like: Tensor) -> Rebased | None:
    """The reduction with that filter between cosine coefficients. None unless the filter is symmetric."""
    if not all(_is_symmetric(name, grid) for grid in layout.grids):
        return None
    high, low = (backend_for(like).cosines(size, like) for size in (layout.high, layout.low))

    def analyse(b: Tensor) -> Tensor:
        """b is often 0, and an iterative solver waits for the device in any case."""
        if has_values(b) and b.amax() == 0 == b.amin():
            return b.new_zeros(b.movedim(2, -1).shape)
        return high.analyse(b)

    of_x, of_y = Basis(analyse, high.synthesise), Basis(low.analyse, low.synthesise)
    return Rebased(
        _InCosines(name, layout, like), (*layout.high[1:], layout.high[0]), of_x, of_y, in_cosine_order
    )


class _InCosines(NearlyDiagonalGram):
    """S + U Vᵀ on each axis. The axes are in the order of `CosineBasis`."""

    is_blur = True

    def __init__(self, name: str, layout: Layout, like: Tensor) -> None:
        self._multiply = backend_for(like).banded
        grids = *layout.grids[1:], layout.grids[0]
        self.low = tuple([grid.samples for grid in grids])
        tables = [_tables(name, layout.padding, grid) for grid in grids]
        self._axes = [_Axis(*(upload(array, like.dtype, like.device) for array in one)) for one in tables]

    def apply(self, x: Tensor) -> Tensor:
        for dim, axis in enumerate(self._axes, 2):
            borders = _along(axis.u, _along(axis.v.mT, x, dim), dim)
            x = self._multiply(axis.forth_index, axis.forth_weights, x, dim, borders)
        return x

    def adjoint(self, w: Tensor) -> Tensor:
        return self.add_adjoint(None, w)

    def add_adjoint(self, x: Tensor | None, w: Tensor) -> Tensor:
        for dim, axis in reversed(list(enumerate(self._axes, 2))):
            w = torch.cat([w, _along(axis.u.mT, w, dim)], dim)
            w = self._multiply(axis.back_index, axis.back_weights, w, dim, x if dim == 2 else None)
        return w

    def gram_diagonal(self, gains: Tensor) -> Tensor:
        """S diag(gains) Sᵀ, which is what mirrored borders would give."""
        for dim, axis in enumerate(self._axes, 2):
            gains = self._multiply(axis.forth_index, axis.forth_weights.square(), gains, dim, None)
        return gains


def _along(matrix: Tensor, x: Tensor, dim: int) -> Tensor:
    """The matrix times each of x's lines along that axis."""
    if dim == x.ndim - 1:
        return exactly(torch.matmul, x, matrix.mT)
    lines = x.flatten(dim + 1).flatten(0, dim - 1)
    product = exactly(torch.bmm, matrix.expand(len(lines), -1, -1), lines)
    return product.view(*x.shape[:dim], len(matrix), *x.shape[dim + 1 :])


def _is_symmetric(name: str, grid: Grid) -> bool:
    if grid.size % grid.samples or 2 * grid.first + grid.unit != grid.step:
        return False
    start, taps = reduction_taps(name, grid)
    offsets = start + np.arange(len(taps)) - grid.first / grid.unit
    return bool(np.allclose(np.interp(-offsets, offsets, taps, 0, 0), taps, rtol=0, atol=1e-14))


@lru_cache(maxsize=16)
def _tables(name: str, padding: str, grid: Grid) -> tuple[Array, ...]:
    """The fields of `_Axis`."""
    alias, gain = _aliases(name, grid)
    u, v = _borders(name, padding, grid)
    after = grid.samples + np.arange(v.shape[1])
    back_index = np.column_stack([alias, np.broadcast_to(after, v.shape)])
    forth = transposed_table((alias[:, None], gain[:, None]), grid.samples)
    return *forth, back_index, np.column_stack([gain, v]), u, v


def _aliases(name: str, grid: Grid) -> tuple[Array, Array]:
    """For each frequency of x, the one of y that it lands on, and the entry of S there."""
    n, m = grid.size, grid.samples
    frequency = np.arange(n)
    start, taps = reduction_taps(name, grid)
    offsets = start + np.arange(len(taps)) - grid.first / grid.unit
    response = np.cos(np.pi / n * frequency[:, None] * offsets) @ taps
    turns = (frequency + m) // (2 * m)
    alias = abs(frequency - 2 * m * turns)
    gain = response * (-1.0) ** turns * _height(frequency, n) / _height(alias, m)
    return alias % m, gain * (alias < m)  # frequency m is 0 at every sample


def _borders(name: str, padding: str, grid: Grid) -> tuple[Array, Array]:
    """U and V."""
    index, weights = resampling(name, padding, False, *grid)
    mirrored = resampling(name, "symmetric", False, *grid)
    changed = ((index != mirrored[0]) | (weights != mirrored[1])).any(1)
    changed[0] = True  # so that no factor is empty
    rows = np.flatnonzero(changed)
    change = dense((index[rows], weights[rows]), grid.size)
    change -= dense((mirrored[0][rows], mirrored[1][rows]), grid.size)
    columns = np.flatnonzero(change.any(0))
    v = _cosines(grid.size, columns) @ change[:, columns].T
    v[0] = 0  # every border keeps a constant, and M⁻¹ would magnify the rounding here
    return _cosines(grid.samples, rows), v


def _cosines(n: int, places: Array) -> Array:
    """(n, places): the orthonormal basis there."""
    frequency = np.arange(n)[:, None]
    return _height(frequency, n) * np.cos(np.pi / n * frequency * (places + 0.5))


def _height(frequency: Array, n: int) -> Array:
    return np.sqrt((1 + (frequency > 0)) / n)
