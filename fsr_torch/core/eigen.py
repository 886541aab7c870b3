"""The eigenvectors of one axis's Gram matrix, computed on the host like the tables.

Those of a long axis would take cubic time. But the inverse of a well-conditioned banded matrix falls below
rounding within a few dozen samples, so such an axis is cut into overlapping windows.
"""

from functools import lru_cache

import numpy as np

from fsr_torch.core.geometry import Axis
from fsr_torch.core.tables import Array, Table, convolution, resampling

Basis = tuple[Array, Array]
"""For n windows of L samples: the eigenvalues (B|1, C|1, n, L), and the eigenvectors as rows (…, n, L, L).
A window answers for its core, and reaches a margin beyond it on each side."""

_WHOLE, _CORE, _MARGINS = 320, 128, (16, 32, 64)


@lru_cache(maxsize=16)
def resampling_basis(kind: str, padding: str, rounding: float, *numbers: int) -> Basis:
    index, weights = resampling(kind, padding, False, *numbers)
    return _basis((index, weights[None, None]), rounding, padding == "circular")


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
    shape = (*weights.shape[:2], -(-rows // core), length)
    all_values, all_vectors = np.ones(shape), np.zeros((*shape, length))
    for window, first in enumerate(range(0, rows, core)):
        start, stop = max(first - margin, 0), min(first + core + margin, rows)
        values, vectors = _eigen(index[start:stop], weights[:, :, start:stop])
        kept, cuts = (
            vectors[:, :, first - start :][:, :, :core],
            [0, 1] * (start > 0) + [-2, -1] * (stop < rows),
        )
        for mu in (1e-30, 1e-2, 1) if cuts else ():
            gains = 1 / (values + mu * values[..., -1:] + 1e-300)[:, :, None]
            leak = abs(kept * gains @ vectors[:, :, cuts].swapaxes(2, 3)).max((2, 3))
            if not (leak <= rounding * (kept**2 * gains).sum(3).min(2)).all():
                return None
        n, skip = stop - start, start - first + margin
        all_values[:, :, window, :n], all_vectors[:, :, window, :n, skip : skip + n] = (
            values,
            vectors.swapaxes(2, 3),
        )
    return all_values, all_vectors


def _eigen(index: Array, weights: Array) -> tuple[Array, Array]:
    columns, place = np.unique(index.ravel(), return_inverse=True)
    matrix, rows = np.zeros((*weights.shape[:3], len(columns))), np.arange(len(index))
    for tap, column in enumerate(place.reshape(index.shape).T):
        matrix[:, :, rows, column] += weights[..., tap]
    values, vectors = np.linalg.eigh(matrix @ matrix.swapaxes(2, 3))
    return values.clip(0), vectors
