"""The eigenvectors of one axis's Gram matrix, computed on the host like the tables.

Those of a long axis would take cubic time. But the inverse of a well-conditioned banded matrix falls below
rounding within a few dozen samples, so such an axis is cut into overlapping windows.
"""

import math
from functools import lru_cache

import numpy as np

from fsr_torch.core.geometry import Axis
from fsr_torch.core.tables import Array, Table, convolution, dense, resampling

Basis = tuple[Array, Array]
"""For n windows of L samples: the eigenvalues (B|1, C|1, n, L), and the eigenvectors as rows (…, n, L, L).
A window answers for its core, and reaches a margin beyond it on each side."""

_LONGEST_WHOLE = 320
"""An axis of up to so many samples is one window."""
_CORE, _MARGINS = 128, (16, 32, 64)
"""The most samples that a window answers for, and the margins to try."""
_TRIAL_MUS = (1e-30, 1e-2, 1)
"""In units of the largest eigenvalue. A margin has to be wide enough for each."""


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
    factors = []
    rest = stencil.reshape(*stencil.shape[:2], -1)
    for n in stencil.shape[2:-1]:
        # A matrix of rank one is its largest entry's column times that entry's row, over the entry.
        matrix = rest.reshape(*rest.shape[:2], n, -1)
        i, j = np.divmod(abs(rest).argmax(2)[..., None, None], matrix.shape[3])
        row = np.take_along_axis(matrix, i, 2)
        peak = np.take_along_axis(row, j, 3)
        column = np.take_along_axis(matrix, j, 3) / np.where(peak == 0, 1, peak)
        error = abs(column * row - matrix).sum((2, 3))
        if not (error <= 4 * rounding * abs(rest).sum(2)).all():
            return None
        factors.append(column[..., 0])
        rest = row[:, :, 0]
    return [*factors, rest]


def _basis(table: Table, rounding: float, wraps: bool) -> Basis:
    rows = len(table[0])
    if rows > _LONGEST_WHOLE and not wraps:
        count = math.ceil(rows / _CORE)
        for margin in _MARGINS:
            if basis := _windows(table, math.ceil(rows / count), margin, rounding):
                return basis
    basis = _windows(table, rows, 0, rounding)
    assert basis is not None
    return basis


def _windows(table: Table, core: int, margin: int, rounding: float) -> Basis | None:
    """None if the margin is too narrow."""
    index, weights = table
    rows, length = len(index), core + 2 * margin
    shape = (*weights.shape[:2], math.ceil(rows / core), length)
    all_values, all_vectors = np.ones(shape), np.zeros((*shape, length))
    for window, first in enumerate(range(0, rows, core)):
        start, stop = max(first - margin, 0), min(first + core + margin, rows)
        values, vectors = _eigen(index[start:stop], weights[:, :, start:stop])
        cuts = [0, 1] * (start > 0) + [-2, -1] * (stop < rows)  # the two rows beside each cut
        if cuts and _leaks(
            values, vectors[:, :, first - start :][:, :, :core], vectors[:, :, cuts], rounding
        ):
            return None
        n, skip = stop - start, start - first + margin
        all_values[:, :, window, :n] = values
        all_vectors[:, :, window, :n, skip : skip + n] = vectors.swapaxes(2, 3)
    return all_values, all_vectors


def _leaks(values: Array, core: Array, cuts: Array, rounding: float) -> bool:
    """Whether a window's inverse reaches from the rows of its core to those where it is cut off."""
    for mu in _TRIAL_MUS:
        gains = 1 / (values + mu * values[..., -1:] + 1e-300)[:, :, None]
        leak = abs(core * gains @ cuts.swapaxes(2, 3)).max((2, 3))
        least_diagonal = (core**2 * gains).sum(3).min(2)
        if not (leak <= rounding * least_diagonal).all():
            return True
    return False


def _eigen(index: Array, weights: Array) -> tuple[Array, Array]:
    """Of the Gram matrix of those rows of a table."""
    columns, place = np.unique(index.ravel(), return_inverse=True)
    matrix = dense((place.reshape(index.shape), weights), len(columns))
    values, vectors = np.linalg.eigh(matrix @ matrix.swapaxes(2, 3))
    return values.clip(0), vectors
