"""The three products of y[i] = Σₜ stencil[t] · x[start + i·scale + t], as direct sums over the taps.

Each kernel gets its `geometry` as one tuple: the sizes of x and of y, the scales, the starts, the numbers of
taps, and whether the taps are to be flipped. A warp reads `PHASES` neighbouring taps at a time, so that it
takes whole lines of x however large the scale is.
"""

import triton
import triton.language as tl

from fsr_torch.core.triton.tiles import address, decoded, own_tile, plane_of, read, source, stencil_of


@triton.jit
def blur(
    x: tl.tuple, taps: tl.tuple, y: tl.tuple, out: tl.tuple, tiles: tl.tuple, geometry: tl.tuple,
    sign: tl.tensor, PADDING: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, PHASES: tl.constexpr,
) -> None:  # fmt: skip
    """sign · A x, plus y if there is one."""
    height, width, rows, columns, step_down, step_across, top, left, high, wide, flip = decoded(geometry)
    plane, down, across = own_tile(tiles)
    pixels = plane_of(x, plane)
    stencil = stencil_of(taps, plane, high, wide, flip)
    i = down * ROWS + tl.arange(0, ROWS)
    j = across * COLUMNS + tl.arange(0, COLUMNS)
    # Beyond y, the tile repeats y's last sample, which spares the loops a mask.
    first_row = top + tl.minimum(i, rows - 1)[:, None, None] * step_down
    first_column = left + tl.minimum(j, columns - 1)[None, :, None] * step_across
    sums = tl.zeros((ROWS, COLUMNS, PHASES), tl.float32)
    for a in range(high):
        row, has_row = source(first_row + a, height, PADDING)
        for first in range(0, wide, PHASES):
            b = first + tl.arange(0, PHASES)[None, None, :]
            column, has_column = source(first_column + tl.minimum(b, wide - 1), width, PADDING)
            sums += read(stencil, a, b, b < wide) * read(pixels, row, column, has_row & has_column)
    i, j = i[:, None], j[None, :]
    inside = (i < rows) & (j < columns)
    total = sign * tl.sum(sums, 2)
    if y is not None:
        total += read(plane_of(y, plane), i, j, inside)
    tl.store(address(plane_of(out, plane), i, j), total, inside)


@triton.jit
def adjoint(
    w: tl.tuple, taps: tl.tuple, x: tl.tuple, out: tl.tuple, tiles: tl.tuple, geometry: tl.tuple,
    PADDING: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Aᵀ w, plus x if there is one. Here the padding is that of w: "circular" or "zeros".

    A tile's rows lie a scale apart, so that they all meet the same rows of taps.
    """
    height, width, rows, columns, step_down, step_across, top, left, high, wide, flip = decoded(geometry)
    plane, down, across = own_tile(tiles)
    samples = plane_of(w, plane)
    stencil = stencil_of(taps, plane, high, wide, flip)
    first_row = down // step_down * (ROWS * step_down) + down % step_down
    row = first_row + tl.arange(0, ROWS)[:, None] * step_down
    column = across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    inside = (row < height) & (column < width)
    # These are the last sample that reads each pixel, and the tap with which it does.
    last_i, first_a = _divided(first_row - top, step_down, rows)
    last_j, first_b = _divided(column - left, step_across, columns)
    # What lies beyond x, or meets no tap, reads any sample that there is.
    last_i = tl.minimum(last_i + tl.arange(0, ROWS)[:, None], (height - 1 - top) // step_down)
    last_j = tl.minimum(last_j, (width - 1 - left) // step_across)
    total = tl.zeros((ROWS, COLUMNS), tl.float32)
    for m in range(tl.cdiv(high - first_a, step_down)):
        i, has_i = source(last_i - m, rows, PADDING)
        for n in range(tl.cdiv(wide, step_across)):
            j, has_j = source(tl.maximum(last_j - n, -columns), columns, PADDING)
            b = first_b + n * step_across
            tap = read(stencil, first_a + m * step_down, b, b < wide)
            total += tap * read(samples, i, j, has_i & has_j)
    if x is not None:
        total += read(plane_of(x, plane), row, column, inside)
    tl.store(address(plane_of(out, plane), row, column), total, inside)


@triton.jit
def _divided(position: tl.tensor, step: tl.tensor, samples: tl.tensor) -> tl.tuple:
    """Python's `divmod`, for a position above −samples·step. Triton's own division rounds towards 0."""
    shifted = position + samples * step
    return shifted // step - samples, shifted % step


@triton.jit
def gradient(
    out: tl.tuple, ws: tl.tuple, xs: tl.tuple, tiles: tl.tuple, geometry: tl.tuple,
    PADDING: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, PHASES: tl.constexpr,
    BAND: tl.constexpr,
) -> None:  # fmt: skip
    """The derivative of Σ ⟨w, A x⟩ over the pairs by the taps, for each band of so many rows of w.

    A program sums for a tile of ROWS × PHASES taps. In `out`, each band's taps lie below the last one's.
    """
    height, width, rows, columns, step_down, step_across, top, left, high, wide, flip = decoded(geometry)
    plane, down, across = own_tile(tiles)
    band = down // tl.cdiv(high, ROWS)
    a = down % tl.cdiv(high, ROWS) * ROWS + tl.arange(0, ROWS)
    b = across * PHASES + tl.arange(0, PHASES)
    first_row = top + tl.minimum(a, high - 1)[:, None, None]
    first_column = left + tl.minimum(b, wide - 1)[None, None, :]
    sums = tl.zeros((ROWS, COLUMNS, PHASES), tl.float32)
    for pair in tl.static_range(len(ws)):
        samples, pixels = plane_of(ws[pair], plane), plane_of(xs[pair], plane)
        for i in range(band * BAND, tl.minimum(band * BAND + BAND, rows)):
            row, has_row = source(first_row + i * step_down, height, PADDING)
            for first in range(0, columns, COLUMNS):
                j = first + tl.arange(0, COLUMNS)[None, :, None]
                column, has_column = source(
                    first_column + tl.minimum(j, columns - 1) * step_across, width, PADDING
                )
                sums += read(samples, i, j, j < columns) * read(pixels, row, column, has_row & has_column)
    a, b = a[:, None], b[None, :]
    target = address(stencil_of(out, plane, high, wide, flip), a, b) + band * high * plane_of(out, plane)[1]
    tl.store(target, tl.sum(sums, 1), (a < high) & (b < wide))
