"""What acts on one axis at a time: a banded matrix, and the eigenvectors of a Gram matrix."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from fsr_torch.core.products.kronecker import Kronecker, core_and_margin
from fsr_torch.core.triton.launching import COLUMNS, ROWS, launch, new_like, numbers, picture, tiling
from fsr_torch.core.triton.tiles import address, decoded, own_tile, places_in, plane_of, read
from fsr_torch.native.library import check_shape

_SIDE, _DEPTH, _WARPS = 32, 16, 4
"""The tile of a product with eigenvectors, and how many terms it takes at a time."""


def banded(index: Tensor, weights: Tensor, x: Tensor, dim: int, base: Tensor | None) -> Tensor:
    """As in `Backend`. The result is float32, and an image's has the layout of `base`, or else of x."""
    shape = *x.shape[:dim], len(index), *x.shape[dim + 1 :]
    if x.ndim != 4 or dim < 2:
        lines = 1, math.prod(shape[:dim]), -1, math.prod(shape[dim + 1 :])
        base = None if base is None else base.reshape(lines)
        return banded(index, weights, x.reshape(lines), 2, base).reshape(shape)
    out = new_like(x if base is None else base, shape[2:])
    check_shape(out if base is None else base, shape)
    programs, tiles = tiling(shape)
    pictures = picture(x), None if base is None else picture(base), picture(out)
    sizes = numbers(*shape[2:], index.shape[1])
    launch(
        _banded,
        programs,
        *pictures,
        index.contiguous(),
        weights.contiguous(),
        tiles,
        sizes,
        dim,
        ROWS,
        COLUMNS,
    )
    return out


@triton.jit
def _banded(
    x: tl.tuple, base: tl.tuple, out: tl.tuple, index: tl.tensor, weights: tl.tensor, tiles: tl.tuple,
    sizes: tl.tuple, DIM: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    rows, columns, taps = decoded(sizes)
    plane, down, across = own_tile(tiles)
    i, j = places_in(down, across, ROWS, COLUMNS)
    inside = (i < rows) & (j < columns)
    samples = plane_of(x, plane)
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    # Beyond the result, the tile repeats its last sample, which spares the loop a mask.
    row, column = tl.minimum(i, rows - 1), tl.minimum(j, columns - 1)
    for tap in range(taps):
        entry = (row if DIM == 2 else column) * taps + tap
        if DIM == 2:
            terms = read(samples, tl.load(index + entry).to(tl.int32), column, True)
        else:
            terms = read(samples, row, tl.load(index + entry).to(tl.int32), True)
        total += tl.load(weights + entry) * terms
    if base is not None:
        total += read(plane_of(base, plane), i, j, inside)
    tl.store(address(plane_of(out, plane), i, j), total, inside)


class TritonKronecker(Kronecker):
    """For images. Each change of basis is one launch, and the second also divides."""

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        height, width = r.shape[2:]
        x = self._turn(r.contiguous(), 3, width, back=False)
        x = self._turn(x, 2, height, back=False, divisor=(picture(self._values), picture(mu)))
        return self._turn(self._turn(x, 2, height, back=True), 3, width, back=True)

    def _turn(self, x: Tensor, dim: int, n: int, back: bool, divisor: object = None) -> Tensor:
        """From n samples on that axis to their windows' coefficients, or `back`."""
        vectors = self._vectors[dim - 2]
        windows, length = vectors.shape[2:4]
        core, margin = core_and_margin(vectors, n)
        shape = list(x.shape)
        shape[dim] = n if back else windows * length
        out = x.new_empty(shape, dtype=torch.float32)
        lines = shape[5 - dim]
        parts = windows * -(-(core if back else length) // _SIDE)
        programs, tiles = tiling((*shape[:2], parts, lines), 1, _SIDE)
        pictures = picture(x), picture(vectors.flatten(2, 3)), picture(out)
        sizes = numbers(n, lines, length, core, margin)
        launch(_turn, programs, *pictures, divisor, tiles, sizes, dim, back, _SIDE, _DEPTH, warps=_WARPS)
        return out


@triton.jit
def _turn(
    x: tl.tuple, vectors: tl.tuple, out: tl.tuple, divisor: tl.tuple, tiles: tl.tuple, sizes: tl.tuple,
    DIM: tl.constexpr, BACK: tl.constexpr, SIDE: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """A tile of one window's product with its eigenvectors, which are rows. The pictures are contiguous."""
    n, lines, length, core, margin = decoded(sizes)
    plane, down, across = own_tile(tiles)
    count = core if BACK else length
    window = down // tl.cdiv(count, SIDE)
    e = down % tl.cdiv(count, SIDE) * SIDE + tl.arange(0, SIDE)[:, None]
    line = across * SIDE + tl.arange(0, SIDE)[None, :]
    basis = plane_of(vectors, plane)[0] + window * length * length
    total = tl.zeros((SIDE, SIDE), tl.float32)
    for first in range(0, length, DEPTH):
        k = first + tl.arange(0, DEPTH)
        entry = k[None, :] * length + margin + e if BACK else e * length + k[None, :]
        factors = tl.load(basis + entry, (e < count) & (k[None, :] < length), 0.0)
        place = window * length + k[:, None] if BACK else window * core - margin + k[:, None]
        is_read = (k[:, None] < length) & (line < lines)
        if not BACK:
            is_read &= (place >= 0) & (place < n)
        terms = tl.load(_along(plane_of(x, plane), place, line, DIM), is_read, 0.0)
        total = tl.dot(factors, terms, total, input_precision="ieee")
    place = window * count + e
    inside = (e < count) & (line < lines)
    if BACK:
        inside &= place < n
    if divisor is not None:
        total /= read(plane_of(divisor[0], plane), place, line, inside) + tl.load(
            plane_of(divisor[1], plane)[0]
        )
    tl.store(_along(plane_of(out, plane), place, line, DIM), total, inside)


@triton.jit
def _along(plane: tl.tuple, place: tl.tensor, line: tl.tensor, DIM: tl.constexpr) -> tl.tensor:
    """The addresses of places on that axis. The compiler sees which index is contiguous, and coalesces it."""
    return plane[0] + (place * plane[1] + line if DIM == 2 else line * plane[1] + place)
