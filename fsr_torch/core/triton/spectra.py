"""A blur's spectrum straight from its taps, and the Gram matrix by it. A complex number is a pair here.

Each of x's scale² phases has a low-resolution blur H of its own, and the eigenvalues of A Aᵀ are Σ |H|².
Through the kernel's autocorrelation, the small ones would lose their digits.
"""

import triton
import triton.language as tl

from fsr_torch.core.triton.tiles import decoded, mu_of, own_tile, plane_of, read, stencil_of


@triton.jit
def plus(u: tl.tuple, v: tl.tuple) -> tl.tuple:
    return u[0] + v[0], u[1] + v[1]


@triton.jit
def times(u: tl.tuple, v: tl.tuple) -> tl.tuple:
    return u[0] * v[0] - u[1] * v[1], u[0] * v[1] + u[1] * v[0]


@triton.jit
def scaled(u: tl.tuple, factor: tl.tensor) -> tl.tuple:
    return u[0] * factor, u[1] * factor


@triton.jit
def conj(u: tl.tuple) -> tl.tuple:
    return u[0], -u[1]


@triton.jit
def power(u: tl.tuple) -> tl.tensor:
    return u[0] * u[0] + u[1] * u[1]


@triton.jit
def zero(like: tl.tensor) -> tl.tuple:
    return tl.zeros(like.shape, tl.float32), tl.zeros(like.shape, tl.float32)


@triton.jit
def load(pairs: tl.tensor, index: tl.tensor, mask: tl.tensor) -> tl.tuple:
    return tl.load(pairs + 2 * index, mask, 0.0), tl.load(pairs + 2 * index + 1, mask, 0.0)


@triton.jit
def store(pairs: tl.tensor, index: tl.tensor, u: tl.tuple, mask: tl.tensor) -> None:
    tl.store(pairs + 2 * index, u[0], mask)
    tl.store(pairs + 2 * index + 1, u[1], mask)


@triton.jit
def wave(frequency: tl.tensor, length: tl.tensor) -> tl.tuple:
    """exp(2πi · frequency / length).

    Whole quarter turns are taken off in integers, which loses no digits. What is left is at most π/4, where
    Taylor's series is exact in float32. Triton's own sine, which takes any angle, would spill registers.
    """
    rest = 4 * ((frequency % length + length) % length)
    quarters = (rest + length // 2) // length
    angle = (rest - quarters * length).to(tl.float32) * 1.5707963267948966 / length
    square = angle * angle
    cos, sin = 1.0, 1.0
    for n in tl.static_range(10, 0, -2):
        cos = 1 - square * (1 / (n * (n - 1))) * cos
        sin = 1 - square * (1 / (n * (n + 1))) * sin
    sin *= angle
    cos, sin = tl.where(quarters % 2 == 1, -sin, cos), tl.where(quarters % 2 == 1, cos, sin)
    return scaled((cos, sin), tl.where(quarters % 4 >= 2, -1.0, 1.0))


@triton.jit
def phase_spectrum(
    stencil: tl.tuple, first: tl.tuple, size: tl.tuple, step: tl.tuple, down: tl.tuple, across: tl.tuple
) -> tl.tuple:
    """Σ stencil[first + (m, n)·step] · downᵐ · acrossⁿ by Horner's rule, for the `wave`s of a tile."""
    rows, columns = tl.cdiv(size[0] - first[0], step[0]), tl.cdiv(size[1] - first[1], step[1])
    total = zero(down[0] + across[0])
    for m in range(rows):
        line = zero(across[0])
        for n in range(columns):
            tap = read(
                stencil, first[0] + (rows - 1 - m) * step[0], first[1] + (columns - 1 - n) * step[1], True
            )
            line = plus(times(line, across), (tap, 0.0))
        total = plus(times(total, down), line)
    return total


@triton.jit
def gram(
    spectrum: tl.tuple, taps: tl.tuple, mu: tl.tuple, number: tl.tensor, tiles: tl.tuple, geometry: tl.tuple,
    DIVIDE: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Divide or multiply an `rfft2` by the eigenvalues of A Aᵀ + μ, in place, and normalise it."""
    _, _, rows, columns, step_down, step_across, _, _, high, wide, flip = decoded(geometry)
    plane, down, across = own_tile(tiles)
    stencil = stencil_of(taps, plane, high, wide, flip)
    u = down * ROWS + tl.arange(0, ROWS)[:, None]
    v = across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    of_u, of_v = wave(u, rows), wave(v, columns)
    values = tl.zeros((ROWS, COLUMNS), tl.float32)
    for a in range(tl.minimum(step_down, high)):
        for b in range(tl.minimum(step_across, wide)):
            values += power(
                phase_spectrum(stencil, (a, b), (high, wide), (step_down, step_across), of_u, of_v)
            )
    values += mu_of(mu, number, plane)
    if DIVIDE:
        values = 1 / values
    pairs, pitch, _ = plane_of(spectrum, plane)
    inside = (u < rows) & (v <= columns // 2)
    store(pairs + u * pitch, v, scaled(load(pairs + u * pitch, v, inside), values / rows / columns), inside)
