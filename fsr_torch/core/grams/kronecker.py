"""The Gram matrix of an operator that acts on each axis by itself: exact for any border and any scale."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from fsr_torch._precision import exactly
from fsr_torch.core.geometry import Axis
from fsr_torch.core.grams.base import Gram
from fsr_torch.core.products.base import Products
from fsr_torch.core.tables import Array, Table, convolution, resampling

Basis = tuple[Array, Array, Array, Array]
"""For the n windows of an axis: their n·L samples, and (B|1, C|1, n, …) eigenvalues, eigenvectors as rows,
and the rows of their transpose that each window answers for."""

_WHOLE, _CORE, _MARGINS = 320, 128, (16, 32, 64)


class Kronecker(Gram):
    """Diagonal in the eigenvectors of each axis's own Gram matrix.

    Those of a long axis would take cubic time. But the inverse of a well-conditioned banded matrix falls below
    rounding within a few dozen samples, so such an axis is inverted in overlapping windows.
    """

    exact = True

    def __init__(self, products: Products, bases: Sequence[Sequence[Tensor]]) -> None:
        super().__init__(products)
        self._bases, self._values = bases, bases[0][1].flatten(2)
        for _, values, _, _ in bases[1:]:
            spread = values.reshape(*values.shape[:2], *[1] * (self._values.ndim - 2), -1)
            self._values = self._values.unsqueeze(-1) * spread

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        size = r.shape
        for dim in range(r.ndim - 1, 1, -1):
            index, _, forth, _ = self._bases[dim - 2]
            r = _by_windows(forth, r.index_select(dim, index), dim)
        r = r / (self._values + mu)
        for dim in range(2, r.ndim):
            r = _by_windows(self._bases[dim - 2][3], r, dim).narrow(dim, 0, size[dim])
        return r


def _by_windows(blocks: Tensor, x: Tensor, dim: int) -> Tensor:
    """Multiply by a block-diagonal matrix along one axis."""
    lead = 0 if blocks.shape[:2] == (1, 1) else 2  # a few large products beat many small ones
    blocks = blocks.expand(*x.shape[:2], -1, -1, -1).flatten(0, 2) if lead else blocks[0, 0]
    if dim == x.ndim - 1:  # the product itself transposes
        moved = x.unflatten(dim, (-1, blocks.shape[2])).movedim(dim, lead)
        lines = moved.reshape(blocks.shape[0], -1, blocks.shape[2]).mT
    else:
        lines = x.movedim(dim, lead).clone(memory_format=torch.contiguous_format)
        lines = lines.view(blocks.shape[0], blocks.shape[2], -1)
    rest = [*x.shape[lead:dim], *x.shape[dim + 1 :]]
    return exactly(torch.bmm, blocks, lines).view(*x.shape[:lead], -1, *rest).movedim(lead, dim)


@lru_cache(maxsize=16)
def resampling_basis(kind: str, padding: str, rounding: float, *numbers: int) -> Basis:
    index, weights = resampling(kind, padding, False, *numbers)
    return _basis((index, weights[None, None]), rounding, False)


@lru_cache(maxsize=4)
def blur_basis(axis: Axis, planes: tuple[int, ...], taps: bytes, rounding: float) -> Basis:
    """Kept by the taps' values, so that a learned kernel costs nothing while it stays the same."""
    table = convolution(axis, np.frombuffer(taps).reshape(*planes, -1))
    return _basis(table, rounding, axis.padding == "circular")


def factorize(stencil: Array, rounding: float) -> list[Array] | None:
    """One factor for each axis, if their outer product is the stencil to within its rounding."""
    factors, rest = [], stencil.reshape(*stencil.shape[:2], -1)
    for n in stencil.shape[2:-1]:
        # A matrix of rank one is its largest entry's column times that entry's row, over the entry.
        matrix = rest.reshape(*rest.shape[:2], n, -1)
        i, j = np.divmod(abs(rest).argmax(2)[..., None, None], matrix.shape[3])
        row = np.take_along_axis(matrix, i, 2)
        peak = np.take_along_axis(row, j, 3)
        column = np.take_along_axis(matrix, j, 3) / np.where(peak == 0, 1, peak)
        if not (abs(column * row - matrix).sum((2, 3)) <= 4 * rounding * abs(rest).sum(2)).all():
            return None
        factors.append(column[..., 0])
        rest = row[:, :, 0]
    return [*factors, rest]


def _basis(table: Table, rounding: float, wraps: bool) -> Basis:
    rows = len(table[0])
    for margin in _MARGINS if rows > _WHOLE and not wraps else ():
        if basis := _windows(table, -(-rows // -(-rows // _CORE)), margin, rounding):
            return basis
    basis = _windows(table, rows, 0, rounding)
    assert basis is not None
    return basis


def _windows(table: Table, core: int, margin: int, rounding: float) -> Basis | None:
    """None if some window's inverse reaches from the rows that it answers for to where it is cut off."""
    (index, weights), rows, length = table, len(table[0]), core + 2 * margin
    found = []
    for first in range(0, rows, core):
        start = min(max(first - margin, 0), rows - length)
        values, vectors = _eigen(index[start : start + length], weights[:, :, start : start + length])
        kept = vectors[:, :, np.arange(first, first + core).clip(max=rows - 1) - start]
        cuts = [0, 1] * (start > 0) + [-2, -1] * (start + length < rows)
        for mu in (1e-30, 1e-2, 1) if cuts else ():
            gains = 1 / (values + mu * values[..., -1:] + 1e-300)[:, :, None]
            leak = abs(kept * gains @ vectors[:, :, cuts].swapaxes(2, 3)).max((2, 3))
            if not (leak <= rounding * (kept**2 * gains).sum(3).min(2)).all():
                return None
        found.append((np.arange(start, start + length), values, vectors.swapaxes(2, 3), kept))
    samples, values, forth, back = zip(*found, strict=True)
    return np.concatenate(samples), np.stack(values, 2), np.stack(forth, 2), np.stack(back, 2)


def _eigen(index: Array, weights: Array) -> tuple[Array, Array]:
    columns, place = np.unique(index.ravel(), return_inverse=True)
    matrix, rows = np.zeros((*weights.shape[:3], len(columns))), np.arange(len(index))
    for tap, column in enumerate(place.reshape(index.shape).T):
        matrix[:, :, rows, column] += weights[..., tap]
    values, vectors = np.linalg.eigh(matrix @ matrix.swapaxes(2, 3))
    return values.clip(0), vectors
