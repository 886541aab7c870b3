"""The three products of y[i] = Σₜ stencil[t] · x[(start + i·scale + t) mod size], on both axes.

A program works on one plane. Inputs come with their four strides, in which 0 repeats an axis, and outputs
are contiguous. Offsets have 64 bits. `start` is already within the picture.
"""

import triton
import triton.language as tl

BLOCK = 256
"""The samples that a program holds at a time."""


@triton.jit
def _parts(whole: tl.tensor, part: tl.tensor) -> tl.tensor:
    """As `tl.cdiv`. Triton's own helpers cannot be interpreted if torch has imported them earlier."""
    return (whole + part - 1) // part


@triton.jit
def _add(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    return a + b


@triton.jit
def _plane(tensor: tl.tensor, strides: tl.tuple, plane: tl.tensor, channels: tl.tensor) -> tl.tensor:
    return tensor + (plane // channels) * strides[0] + (plane % channels) * strides[1]


@triton.jit
def _at(plane: tl.tensor, strides: tl.tuple, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    return plane + row.to(tl.int64) * strides[2] + column.to(tl.int64) * strides[3]


@triton.jit
def _block(size: tl.tuple, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's plane, and its samples' places in a plane of that size. Surplus ones repeat the last."""
    count = tl.full((), size[0], tl.int64) * size[1]
    program = tl.program_id(0).to(tl.int64)
    plane = program // _parts(count, BLOCK)
    place = (program % _parts(count, BLOCK)) * BLOCK + tl.arange(0, BLOCK)
    inside = place < count
    place = tl.minimum(place, count - 1)
    return (
        plane,
        plane * count + place,
        inside,
        (place // size[1]).to(tl.int32),
        (place % size[1]).to(tl.int32),
    )


@triton.jit
def blur(
    x: tl.tensor, of_x: tl.tuple, stencil: tl.tensor, of_stencil: tl.tuple, y: tl.tensor, of_y: tl.tuple,
    out: tl.tensor, channels: tl.tensor, low: tl.tuple, scale: tl.tuple, start: tl.tuple, taps: tl.tuple,
    HAS_BASE: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A x, or y − A x if it has that base."""
    plane, target, inside, i, j = _block(low, BLOCK)
    x, stencil = _plane(x, of_x, plane, channels), _plane(stencil, of_stencil, plane, channels)
    height, width = low[0] * scale[0], low[1] * scale[1]
    row, first_column = (start[0] + i * scale[0]) % height, (start[1] + j * scale[1]) % width
    total = tl.full((BLOCK,), 0, tl.float32)
    for a in range(taps[0]):
        column = first_column
        for b in range(taps[1]):
            tap = tl.load(stencil + a * of_stencil[2] + b * of_stencil[3])
            total += tap * tl.load(_at(x, of_x, row, column))
            column = tl.where(column + 1 == width, 0, column + 1)
        row = tl.where(row + 1 == height, 0, row + 1)
    if HAS_BASE:
        total = tl.load(_at(_plane(y, of_y, plane, channels), of_y, i, j)) - total
    tl.store(out + target, total, inside)


@triton.jit
def adjoint(
    w: tl.tensor, of_w: tl.tuple, stencil: tl.tensor, of_stencil: tl.tuple, x: tl.tensor, of_x: tl.tuple,
    out: tl.tensor, channels: tl.tensor, low: tl.tuple, scale: tl.tuple, start: tl.tuple, taps: tl.tuple,
    HAS_BASE: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Aᵀ w, or x + Aᵀ w. Each pixel gathers the taps of its own phase, so nothing is added atomically."""
    height, width = low[0] * scale[0], low[1] * scale[1]
    plane, target, inside, row, column = _block((height, width), BLOCK)
    w, stencil = _plane(w, of_w, plane, channels), _plane(stencil, of_stencil, plane, channels)
    down, across = (row + height - start[0]) % height, (column + width - start[1]) % width
    i, a = down // scale[0], down % scale[0]
    total = tl.full((BLOCK,), 0, tl.float32)
    for _ in range(_parts(taps[0], scale[0])):
        j, b = across // scale[1], across % scale[1]
        for _ in range(_parts(taps[1], scale[1])):
            is_tap = (a < taps[0]) & (b < taps[1])
            tap = tl.load(_at(stencil, of_stencil, a, b), is_tap, 0.0)
            total += tap * tl.load(_at(w, of_w, i, j), is_tap, 0.0)
            j, b = tl.where(j == 0, low[1] - 1, j - 1), b + scale[1]
        i, a = tl.where(i == 0, low[0] - 1, i - 1), a + scale[0]
    if HAS_BASE:
        total += tl.load(_at(_plane(x, of_x, plane, channels), of_x, row, column))
    tl.store(out + target, total, inside)


@triton.jit
def gradient(
    w: tl.tensor, of_w: tl.tuple, x: tl.tensor, of_x: tl.tuple,
    out: tl.tensor, channels: tl.tensor, low: tl.tuple, scale: tl.tuple, start: tl.tuple, taps: tl.tuple,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The gradient of ⟨w, A x⟩ by each plane's stencil. A program sums for one tap."""
    program = tl.program_id(0).to(tl.int64)
    plane, tap = program // (taps[0] * taps[1]), (program % (taps[0] * taps[1])).to(tl.int32)
    w, x = _plane(w, of_w, plane, channels), _plane(x, of_x, plane, channels)
    count = tl.full((), low[0], tl.int64) * low[1]
    total = tl.full((BLOCK,), 0, tl.float32)
    for first in range(0, count, BLOCK):
        place = first + tl.arange(0, BLOCK).to(tl.int64)
        inside = place < count
        i, j = (place // low[1]).to(tl.int32), (place % low[1]).to(tl.int32)
        row = (start[0] + i * scale[0] + tap // taps[1]) % (low[0] * scale[0])
        column = (start[1] + j * scale[1] + tap % taps[1]) % (low[1] * scale[1])
        total += tl.load(_at(w, of_w, i, j), inside, 0.0) * tl.load(_at(x, of_x, row, column), inside, 0.0)
    tl.store(out + program, tl.reduce(total, 0, _add))
