"""Where an operator's samples lie, and what lies beyond the border. Everything here is an integer."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fsr_torch.support.names import PADDINGS

BORDERS = (*PADDINGS, "symmetric", "renormalize")


def extend(position: Any, n: int, padding: str) -> Any:
    """The index that a position, or an array of them, reads among n samples. Empty paddings clamp."""
    if padding == "circular":
        return position % n
    if padding in ("reflect", "symmetric"):
        repeat = int(padding == "symmetric")  # whether the mirror repeats the border sample
        period = max(2 * (n - 1 + repeat), 1)
        position = position % period
        return position + (position >= n) * (period - repeat - 2 * position)
    return (position > 0) * position - (position >= n) * (position - n + 1)


class Grid(NamedTuple):
    """Low-resolution sample i lies at `(first + i·step) / unit` on an axis of `size` samples."""

    size: int
    samples: int
    first: int
    step: int
    unit: int

    @property
    def scale(self) -> float:
        return self.step / self.unit

    def window(self, samples: slice, pixels: slice) -> "Grid":
        """Those samples, among those high-resolution pixels."""
        first = self.first + samples.start * self.step - pixels.start * self.unit
        return Grid(pixels.stop - pixels.start, samples.stop - samples.start, first, self.step, self.unit)


def centred(size: int, samples: int) -> Grid:
    """Both grids cover the same extent, as in image libraries."""
    return Grid(size, samples, size - samples, 2 * size, 2 * samples)


def unit_grids(size: Sequence[int]) -> tuple[Grid, ...]:
    """Grids with a sample on every pixel."""
    return tuple([Grid(n, n, 0, 1, 1) for n in size])


class Layout(NamedTuple):
    """The arguments of a built-in matrix at one size, but for its tensors."""

    padding: str
    grids: tuple[Grid, ...]
    frames: int = 1
    """How many pictures lie one below the other in y."""
    channels: tuple[int, ...] = ()
    """Those of x and those of y, if the matrix mixes them."""
    options: tuple[int, ...] = ()
    """Whatever else its class needs."""

    @property
    def high(self) -> tuple[int, ...]:
        """The size of x."""
        return tuple([grid.size for grid in self.grids])

    @property
    def low(self) -> tuple[int, ...]:
        """The size of y."""
        return self.frames * self.grids[0].samples, *[grid.samples for grid in self.grids[1:]]

    def integers(self) -> list[int]:
        """The layout as a compiled graph holds it. Each tuple follows its length."""
        numbers = [BORDERS.index(self.padding), self.frames, len(self.grids)]
        for part in (*self.grids, self.channels, self.options):
            numbers += [len(part), *part]
        return numbers

    @staticmethod
    def read(numbers: Iterator[int]) -> "Layout":
        """The reverse of `integers`."""
        padding, frames, axes = [next(numbers) for _ in range(3)]
        grids = tuple(Grid(*read_tuple(numbers)) for _ in range(axes))
        return Layout(BORDERS[padding], grids, frames, read_tuple(numbers), read_tuple(numbers))


def read_tuple(numbers: Iterator[int]) -> tuple[int, ...]:
    """As many numbers as the first one says."""
    return tuple([next(numbers) for _ in range(next(numbers))])


class Axis(NamedTuple):
    """One axis of a blur: output i is Σₜ stencil[t] · x[start + i·scale + t].

    The stencil is the flipped kernel. The middle of its array lies on the output's place in the `Grid`.
    """

    size: int
    outputs: int
    taps: int
    scale: int
    start: int
    padding: str

    @property
    def periodic(self) -> bool:
        """Whether the blur commutes with a shift by `scale`, which makes A Aᵀ circulant."""
        return self.padding == "circular" and self.size == self.outputs * self.scale

    @property
    def span(self) -> int:
        """How many positions the outputs read together."""
        return (self.outputs - 1) * self.scale + self.taps


Axes = tuple[Axis, ...]


def blur_axes(layout: Layout, taps: Sequence[int]) -> Axes:
    """A blur's grids count half samples."""
    pairs = zip(layout.grids, taps, strict=True)
    return tuple(
        [Axis(g.size, g.samples, k, g.step // 2, (g.first - k + 1) // 2, layout.padding) for g, k in pairs]
    )


def wrapped(axes: Axes, size: Sequence[int]) -> Axes:
    """The same blur on a periodic picture of that size."""
    pairs = zip(axes, size, strict=True)
    return tuple(axis._replace(size=n, outputs=n // axis.scale, padding="circular") for axis, n in pairs)


def canvas(axes: Axes) -> Axes:
    """Periodic axes that hold the padded ones without wrapping, and have fast FFT lengths."""
    lengths = [2 * smooth_length(-(-axis.span // (2 * axis.scale)), 5) for axis in axes]
    return tuple(
        [Axis(m * a.scale, m, a.taps, a.scale, 0, "circular") for a, m in zip(axes, lengths, strict=True)]
    )


def smooth_length(n: int, largest: int) -> int:
    """The first length from n on that has no prime factor above `largest`."""
    while True:
        rest = n
        for factor in range(2, largest + 1):
            while rest % factor == 0:
                rest //= factor
        if rest == 1:
            return n
        n += 1
