"""What the kernels share: a program's tile, a picture's planes, and what lies beyond the border."""

import triton
import triton.language as tl


@triton.jit
def decoded(numbers: tl.tuple) -> tl.tuple:
    """The reverse of `launching.numbers`."""
    return [n >> 2 for n in numbers]


@triton.jit
def own_tile(tiling: tl.tuple) -> tl.tuple:
    """This program's plane, as sample and channel, and its tile's row and column among the tiles.

    Neighbouring programs take the same tile of neighbouring planes, which channels-last pictures interleave.
    """
    batch, channels, across = decoded(tiling)
    plane = tl.program_id(0) % (batch * channels)
    tile = tl.program_id(0) // (batch * channels)
    return (plane // channels, plane % channels), tile // across, tile % across


@triton.jit
def places_in(down: tl.tensor, across: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tuple:
    """The rows, (ROWS, 1), and the columns, (1, COLUMNS), of that tile's samples."""
    return down * ROWS + tl.arange(0, ROWS)[:, None], across * COLUMNS + tl.arange(0, COLUMNS)[None, :]


@triton.jit
def plane_of(picture: tl.tuple, plane: tl.tuple) -> tl.tuple:
    """The plane's address, and its steps down and across, which have 32 bits where those suffice."""
    sample, channel, down, across, length = decoded(picture[1])
    first = picture[0] + plane[0] * sample.to(tl.int64) + plane[1] * channel.to(tl.int64)
    return first, down.to(length.dtype), across.to(length.dtype)


@triton.jit
def stencil_of(
    taps: tl.tuple, plane: tl.tuple, height: tl.tensor, width: tl.tensor, flip: tl.tensor
) -> tl.tuple:
    """`plane_of` for a blur's taps. Where `flip` is 1 they are a kernel, and are read backwards."""
    first, down, across = plane_of(taps, plane)
    last = first + flip * ((height - 1) * down + (width - 1) * across)
    return last, (1 - 2 * flip) * down, (1 - 2 * flip) * across


@triton.jit
def address(plane: tl.tuple, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    return plane[0] + (row * plane[1] + column * plane[2])


@triton.jit
def read(plane: tl.tuple, row: tl.tensor, column: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Those samples in float32, and 0 where the mask is false."""
    return tl.load(address(plane, row, column), mask, 0.0).to(tl.float32)


@triton.jit
def source(position: tl.tensor, size: tl.tensor, PADDING: tl.constexpr) -> tl.tuple:
    """The sample that a position reads, and whether it reads one. See `can_reach` for the positions."""
    before, after = position < 0, position >= size
    is_read = tl.full((), 1, tl.int1)
    if PADDING == "circular":
        position = tl.where(before, position + size, tl.where(after, position - size, position))
    elif PADDING == "reflect":
        position = tl.where(before, -position, tl.where(after, 2 * size - 2 - position, position))
    elif PADDING == "symmetric":
        position = tl.where(before, -1 - position, tl.where(after, 2 * size - 1 - position, position))
    elif PADDING == "replicate":
        position = tl.minimum(tl.maximum(position, 0), size - 1)
    else:
        is_read = ~(before | after)
    return position, is_read


@triton.jit
def mu_of(mu: tl.tuple, number: tl.tensor, plane: tl.tuple) -> tl.tensor:
    """The plane's μ from a picture (B|1, C|1, 1, 1), or else the number."""
    if mu is not None:
        number = tl.load(plane_of(mu, plane)[0])
    return number
