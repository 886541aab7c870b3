"""Extend pictures beyond their borders, and the adjoint of that."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fsr_torch.core.triton.launching import COLUMNS, ROWS, launch, numbers, picture, tiling
from fsr_torch.core.triton.tiles import address, decoded, own_tile, places_in, plane_of, read, source
from fsr_torch.support.tensors import Size


def can_reach(start: int, stop: int, size: int) -> bool:
    """Whether the kernels can read those positions of an axis. They wrap or mirror once at most."""
    return -size < start and stop < 2 * size


def extend(x: Tensor, start: Size, size: Size, padding: str) -> Tensor:
    """The contiguous float32 picture of that size whose first sample lies at the position `start` of x."""
    out = x.new_empty((*x.shape[:2], *size), dtype=torch.float32)
    programs, tiles = tiling(out.shape)
    launch(
        _extend,
        programs,
        picture(x),
        picture(out),
        tiles,
        numbers(*x.shape[2:], *start, *size),
        padding,
        ROWS,
        COLUMNS,
    )
    return out


def fold(extended: Tensor, start: Size, padding: str, base: Tensor | None, out: Tensor) -> Tensor:
    """Write `base` plus the adjoint of `extend` to `out`. The extended picture covers all of that."""
    programs, tiles = tiling(out.shape)
    sizes = numbers(*out.shape[2:], *start, *extended.shape[2:])
    added = None if base is None else picture(base)
    launch(_fold, programs, picture(extended), added, picture(out), tiles, sizes, padding, ROWS, COLUMNS)
    return out


@triton.jit
def _extend(
    x: tl.tuple, out: tl.tuple, tiles: tl.tuple, sizes: tl.tuple,
    PADDING: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    height, width, top, left, rows, columns = decoded(sizes)
    plane, down, across = own_tile(tiles)
    i, j = places_in(down, across, ROWS, COLUMNS)
    inside = (i < rows) & (j < columns)
    row, has_row = source(top + i, height, PADDING)
    column, has_column = source(left + j, width, PADDING)
    samples = read(plane_of(x, plane), row, column, inside & has_row & has_column)
    tl.store(address(plane_of(out, plane), i, j), samples, inside)


@triton.jit
def _fold(
    extended: tl.tuple, base: tl.tuple, out: tl.tuple, tiles: tl.tuple, sizes: tl.tuple,
    PADDING: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Each sample gathers the positions that read it."""
    height, width, top, left, rows, columns = decoded(sizes)
    plane, down, across = own_tile(tiles)
    i, j = places_in(down, across, ROWS, COLUMNS)
    inside = (i < height) & (j < width)
    canvas = plane_of(extended, plane)
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    if base is not None:
        total = read(plane_of(base, plane), i, j, inside)
    for m in range(_readers(down * ROWS, ROWS, height, top, rows, PADDING)):
        row, has_row = _reader(i, m, height, top, rows, PADDING)
        for n in range(_readers(across * COLUMNS, COLUMNS, width, left, columns, PADDING)):
            column, has_column = _reader(j, n, width, left, columns, PADDING)
            total += read(canvas, row, column, inside & has_row & has_column)
    tl.store(address(plane_of(out, plane), i, j), total, inside)


@triton.jit
def _readers(
    first: tl.tensor,
    COUNT: tl.constexpr,
    size: tl.tensor,
    start: tl.tensor,
    length: tl.tensor,
    PADDING: tl.constexpr,
) -> tl.tensor:
    """How many positions at most read one of so many samples from `first` on."""
    margin = tl.maximum(-start, start + length - size)
    is_near_border = (first <= margin) | (first + COUNT + margin >= size)
    if PADDING == "replicate":
        most = 1 + margin
    elif PADDING == "zeros":
        most = 1
    else:
        most = 3
    return tl.where(is_near_border, most, 1)


@triton.jit
def _reader(
    sample: tl.tensor,
    n: tl.tensor,
    size: tl.tensor,
    start: tl.tensor,
    length: tl.tensor,
    PADDING: tl.constexpr,
) -> tl.tuple:
    """The index of the n-th position that reads the sample, and whether there is one. 0 is its own."""
    if PADDING == "circular":
        other = tl.where(n == 1, sample - size, sample + size)
    elif PADDING == "reflect":
        other = tl.where(n == 1, -sample, 2 * size - 2 - sample)
    elif PADDING == "symmetric":
        other = tl.where(n == 1, -1 - sample, 2 * size - 1 - sample)
    else:
        other = tl.where(sample == 0, -n, tl.where(sample == size - 1, sample + n, sample))
    index = tl.where(n == 0, sample, other) - start
    return index, ((n == 0) | (other != sample)) & (index >= 0) & (index < length)
