"""Periodic A and M as a small block at each frequency of the coarse grid.

The host measures the blocks in float64, as (B, G, F, m, n): G planes, F frequencies, and m samples of y for n
of x. What is derived from them is used on vectors (B, G, n, F), as in phases.py.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from fsr_torch.core.host import host, moved, on_host
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.chain import Chain
from fsr_torch.core.matrices.diagonal import Regularization
from fsr_torch.core.matrices.stack import StackMatrix, common_period
from fsr_torch.core.phases import Aliases, Phases, impulses
from fsr_torch.support.cache import lazy
from fsr_torch.support.tensors import Size, stand_in

MOST_ENTRIES = 1 << 27
"""Of all blocks and their factors, which is 1 GB in float32."""
_CHUNK = 1 << 18
"""The host measures and decomposes about so many entries at a time."""
_NEGLIGIBLE = 1e-15
"""Below this fraction of its peak, a response is the rounding of float64."""


class FrequencyBlocks:
    """The blocks of A and M, for pictures like x. With `weighted`, each channel has a weight in M."""

    def __init__(self, a: Matrix, m: Regularization | None, x: Tensor, weighted: bool) -> None:
        period = common_period([a.period] if m is None else [a.period, m.period])
        assert period is not None
        self._a = a
        self._m = m
        self._diagonal = None if m is None else m.diagonal
        self._x = x
        self.period = period.shift
        self._radius = period.radius
        self._grid = tuple(n // p for n, p in zip(x.shape[2:], period.shift, strict=True))
        self._joint = weighted or a.mixes_channels or (m is not None and m.mixes_channels)
        self.channels = x.shape[1] if weighted else None
        """How many there are, if each needs its own term of the factors."""

        pictures = a.split(stand_in(a.low_shape(x.shape), x))
        self.pictures = len(pictures)
        """How many y holds."""
        self._of_y = Phases([tuple(picture.shape[1:]) for picture in pictures], self._grid, self._joint)
        self._rows = sum(self._of_y.lengths)
        self._columns = math.prod(self.period) * (x.shape[1] if self._joint else 1)
        self._frequencies = math.prod(self._grid[:-1]) * (self._grid[-1] // 2 + 1)

        # Planes that are treated alike share their blocks.
        same_m = m is None or (self._diagonal is not None and self._diagonal.values.shape[1] == 1)
        alike = a.same_for_channels and same_m and not self._joint
        self._planes = max(a.batch, 1 if m is None else m.batch), 1 if alike else x.shape[1]
        self._systems = self._planes[0] * (1 if self._joint else self._planes[1])

    @property
    def suit_the_formula(self) -> bool:
        """Whether A Ψ Aᵀ is the smaller side, and Ψ = M⁻¹ is diagonal."""
        return self._rows <= self._columns and (self._m is None or self._diagonal is not None)

    @property
    def fit_in_memory(self) -> bool:
        side, squares = (self._rows, 1) if self.suit_the_formula else (self._columns, 2)
        entries = self._rows * self._columns + side**2 * (squares + (self.channels or 0))
        return self._systems * self._frequencies * entries <= MOST_ENTRIES

    def of_x(self, x: Tensor) -> Tensor:
        return self._of_x.vectors([x])

    def to_x(self, vectors: Tensor) -> Tensor:
        return self._of_x.pictures(vectors)[0]

    def of_y(self, y: Tensor) -> Tensor:
        return self._of_y.vectors(self._a.split(y))

    def to_y(self, vectors: Tensor) -> Tensor:
        return self._a.join(iter(self._of_y.pictures(vectors)))

    def diagonal_of_m(self) -> Tensor | None:
        """(B, G, n, F) on the device, if M is diagonal."""
        if self._diagonal is None:
            return None
        assert isinstance(self._of_x, Aliases)
        values = self._of_x.gains(self._diagonal.values)
        return values.expand(-1, self._planes[1], -1, -1).flatten(1, 2)[:, None] if self._joint else values

    def decompose(self, factor: Callable[[Tensor, Any], Any], where: Tensor | None = None) -> Any:
        """`factor(a, m)` at all frequencies, or at those that the mask `where` marks.

        It gets the blocks of a few frequencies at a time, which bounds the memory. Of a diagonal M it gets
        the diagonals (B, G, F, n). It returns a named tuple of tensors (B, G, F, …), which come back on the
        device with their frequencies last.
        """
        count = self._frequencies if where is None else int(where.sum())
        like = self._x.new_empty(0, device="cpu")
        wholes: list[Any] = []
        done = 0
        for a, m in self._chunks(where):
            found = factor(a, m)
            parts = [None if part is None else moved(part.movedim(2, -1), like) for part in found]
            wholes = wholes or [
                None if part is None else part.new_empty(*part.shape[:-1], count) for part in parts
            ]
            for whole, part in zip(wholes, parts, strict=True):
                if part is not None:
                    whole[..., done : done + a.shape[2]] = part
            done += a.shape[2]
        return type(found)(*[None if whole is None else moved(whole, self._x) for whole in wholes])

    def frequency_counts(self) -> Tensor:
        """(F,): how many frequencies each stands for, itself and perhaps its negative."""
        width = self._grid[-1]
        counts = 1 + (2 * torch.arange(width // 2 + 1, device="cpu") % width != 0).double()
        return counts.repeat(math.prod(self._grid[:-1]))

    def energy_by_phase(self, columns: Tensor) -> Tensor:
        """The squared entries of measured vectors of x, (B, G, F, n, k), with an entry for each phase."""
        if self._diagonal is not None:
            dims = tuple(range(4, 4 + len(self.period)))
            aliases = columns.unflatten(3, (-1, *self.period))
            columns = torch.fft.ifftn(aliases, dim=dims, norm="ortho").reshape(columns.shape)
        return columns.abs().square()

    @lazy
    def _of_x(self) -> Phases | Aliases:
        """The basis of x's vectors. The phases are faster, but only among the aliases is an M diagonal."""
        if self._diagonal is None:
            return Phases([tuple(self._x.shape[1:])], self._grid, self._joint)
        return Aliases(tuple(self._x.shape[2:]), self._grid, self._joint, self._x.device)

    def _chunks(self, where: Tensor | None) -> Iterator[tuple[Tensor, Tensor | None]]:
        """The blocks of A and M, for a few rows of the grid at a time."""
        # A small picture holds the responses to impulses as well as a large one does.
        axes = zip(self._grid, self._radius, self.period, strict=True)
        grid = tuple(min(m, 2 * math.ceil(radius / p) + 3) for m, radius, p in axes)
        size = tuple(m * p for m, p in zip(grid, self.period, strict=True))
        small = stand_in((*self._planes, *size), host())

        of_a = self._spectra(_rows(self._a.circulant(size, small), small, grid, self._joint), sign=1)
        diagonal = self.diagonal_of_m()
        of_m = None
        if self._m is not None and diagonal is None:
            multiply = self._m.circulant(size, small).multiply
            of_m = self._spectra(map(multiply, impulses(small, grid, self._joint)), sign=-1)

        in_a_row = self._frequencies // self._grid[0]
        step = max(_CHUNK // (self._systems * in_a_row * self._rows * self._columns), 1)
        for first in range(0, self._grid[0], step):
            rows = slice(first, first + step)
            frequencies = slice(first * in_a_row, (first + step) * in_a_row)
            kept = slice(None) if where is None else where[frequencies]
            if where is not None and not where[frequencies].any():
                continue
            m = None if of_m is None else of_m(rows).mT
            if diagonal is not None:
                m = on_host(diagonal[..., frequencies]).mT
            yield of_a(rows)[:, :, kept], None if m is None else m[:, :, kept]

    def _spectra(self, responses: Iterable[Tensor], sign: int) -> Callable[[slice], Tensor]:
        """From rows of the grid to the responses' vectors there, (B, G, F, response, n).

        A `sign` of 1 gives their conjugates.
        """
        z = torch.stack(list(responses))
        waves = []
        for axis, (n, p) in enumerate(zip(z.shape[3:], self.period, strict=True)):
            offsets = torch.arange(n, device="cpu") - n // p // 2 * p
            peaks = z.abs().movedim(3 + axis, 0).flatten(1).amax(1)[offsets % n]
            offsets = offsets[~(peaks < _NEGLIGIBLE * peaks.max())]  # which keeps a NaN
            z = z.index_select(3 + axis, offsets % n)
            waves.append(self._waves(axis, offsets, sign))

        z = z.movedim(3, 0).to(torch.complex128)
        for wave in waves[1:]:
            z = torch.tensordot(z, wave, ([4], [2]))
        z = z.contiguous()  # (offset, response, B, C), and then (frequency, phase) for each further axis

        def at(rows: slice) -> Tensor:
            found = torch.tensordot(waves[0][rows], z, 1)
            response, batch, channel = 2, 3, 4
            frequencies, phases = [0, *range(5, found.ndim, 2)], [1, *range(6, found.ndim, 2)]
            planes, columns = ([], [channel, *phases]) if self._joint else ([channel], phases)
            found = found.permute(batch, *planes, *frequencies, response, *columns)
            return found.reshape(len(found), self._systems // len(found), -1, z.shape[1], self._columns)

        return at

    def _waves(self, axis: int, offsets: Tensor, sign: int) -> Tensor:
        """(frequency, phase or alias, offset): what the pixels at those offsets add to a vector."""
        length, p = self._grid[axis], self.period[axis]
        count = length // 2 + 1 if axis == len(self._grid) - 1 else length
        frequency = torch.arange(count, device="cpu")[:, None, None]
        entry = torch.arange(p, device="cpu")[:, None]
        if self._diagonal is None:
            turns = (frequency * (offsets // p) % length).double() / length
            return (sign * 2j * math.pi * turns).exp() * (offsets % p == entry)
        turns = ((frequency + length * entry) * offsets % (length * p)).double() / (length * p)
        return (sign * 2j * math.pi * turns).exp() / math.sqrt(p)


def _rows(a: Matrix, x: Tensor, grid: Size, each_channel: bool) -> Iterator[Tensor]:
    """Aᵀ of the `impulses` of each picture in y, for pictures like x."""
    if isinstance(a, Chain):
        yield from map(a.inner.adjoint, _rows(a.outer, a.between(x), grid, each_channel))
    elif isinstance(a, StackMatrix):
        for part in a.parts:
            yield from _rows(part, x, grid, each_channel)
    else:
        blanks = a.split(x.new_zeros(a.low_shape(x.shape)))
        for i, blank in enumerate(blanks):
            for impulse in impulses(blank, grid, each_channel):
                yield a.adjoint(a.join(iter([*blanks[:i], impulse, *blanks[i + 1 :]])))
