"""Pictures as one short vector for each frequency of a coarse grid, and products with such vectors.

A map that commutes with shifts by a period is a small matrix at each of those frequencies. Vectors are
(…, n, F) and matrices (…, m, n, F), where F counts the frequencies of the grid's `rfftn`.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import torch
from torch import Tensor

from fsr_torch.support.tensors import Size

_AT_ONCE = 1 << 17
"""Up to this many terms, one broadcast product beats a loop over the columns."""


def split_phases(x: Tensor, grid: Sequence[int]) -> Tensor:
    """(B, C, phase, *grid): the pictures of every so-manyth sample, for each first sample."""
    lengths = [length for n, m in zip(x.shape[2:], grid, strict=True) for length in (m, n // m)]
    x = x.reshape(*x.shape[:2], *lengths)
    return x.permute(0, 1, *range(3, x.ndim, 2), *range(2, x.ndim, 2)).flatten(2, len(grid) + 1)


def interleave(phases: Tensor, size: Sequence[int]) -> Tensor:
    """A view of the phases in the order of a picture of that size: (B, C, h, step, w, step)."""
    axes = len(size)
    phases = phases.unflatten(2, [n // m for n, m in zip(size, phases.shape[3:], strict=True)])
    return phases.permute(0, 1, *[dim for i in range(2, 2 + axes) for dim in (i + axes, i)])


def impulses(like: Tensor, grid: Size, each_channel: bool) -> Iterator[Tensor]:
    """A picture like that one for each phase, with 1 in its first sample: in each channel, or in all."""
    steps = [n // m for n, m in zip(like.shape[2:], grid, strict=True)]
    for channel in range(like.shape[1]) if each_channel else [slice(None)]:
        for phase in product(*map(range, steps)):
            impulse = like.new_zeros(like.shape)
            impulse[(slice(None), channel, *phase)] = 1
            yield impulse


class Phases:
    """The spectra of the phases of several pictures, as one vector. The map is unitary.

    `shapes` are the pictures' (C, …). With `joint` the vectors hold all channels, and are (B, 1, n, F).
    Otherwise each channel has its own, and they are (B, C, n, F).
    """

    def __init__(self, shapes: Sequence[Size], grid: Size, joint: bool) -> None:
        self._shapes = shapes
        self._grid = grid
        self._joint = joint
        self._dims = tuple(range(-len(grid), 0))
        self.lengths = [math.prod(shape[not joint :]) // math.prod(grid) for shape in shapes]

    def vectors(self, pictures: Sequence[Tensor]) -> Tensor:
        parts = [_group(split_phases(picture, self._grid), self._joint) for picture in pictures]
        phases = parts[0] if len(parts) == 1 else torch.cat(parts, 2)
        return torch.fft.rfftn(phases, dim=self._dims, norm="ortho").flatten(3)

    def pictures(self, vectors: Tensor) -> list[Tensor]:
        spectra = vectors.unflatten(3, _half(self._grid))
        phases = torch.fft.irfftn(spectra, self._grid, self._dims, norm="ortho")
        pictures = []
        for part, (channels, *size) in zip(phases.split(self.lengths, 2), self._shapes, strict=True):
            part = part.reshape(len(part), channels, -1, *self._grid) if self._joint else part
            pictures.append(interleave(part, size).reshape(*part.shape[:2], *size))
        return pictures


class Aliases:
    """The same for one picture, in the basis of its own frequencies, where a convolution is diagonal.

    A vector holds the frequencies that decimation to the grid would lay on each other.
    """

    def __init__(self, size: Size, grid: Size, joint: bool, device: torch.device) -> None:
        self._size, self._joint = size, joint
        self._dims = tuple(range(-len(size), 0))
        steps = [n // m for n, m in zip(size, grid, strict=True)]
        self._count = math.prod(steps)
        lengths, coarse = _column(size), _column(grid)

        # `rfftn` holds half of the frequencies. Each of the others is the conjugate of its negative.
        wanted = (_indices(steps) * coarse)[:, :, None] + _indices(_half(grid))[:, None]
        wanted, mirrored = _mirror(wanted.flatten(1), lengths, lengths[-1])
        self._forth = _lookup(_ravel(wanted, _half(size)), mirrored, device)

        held, mirrored = _mirror(_indices(_half(size)), lengths, coarse[-1])
        place = _ravel(held // coarse, steps) * math.prod(_half(grid)) + _ravel(held % coarse, _half(grid))
        self._back = _lookup(place, mirrored, device)

    def vectors(self, pictures: Sequence[Tensor]) -> Tensor:
        spectrum = torch.fft.rfftn(pictures[0], dim=self._dims, norm="ortho")
        return _group(_gather(spectrum, *self._forth).unflatten(2, (self._count, -1)), self._joint)

    def pictures(self, vectors: Tensor) -> list[Tensor]:
        planes = vectors.reshape(len(vectors), -1, self._count * vectors.shape[3])
        spectrum = _gather(planes, *self._back).unflatten(2, _half(self._size))
        return [torch.fft.irfftn(spectrum, self._size, self._dims, norm="ortho")]

    def gains(self, values: Tensor) -> Tensor:
        """Real, even values in the order of `fftn`, as (B, C, alias, F)."""
        half = values[..., : self._size[-1] // 2 + 1].flatten(2)
        return half.index_select(2, self._forth[0]).unflatten(2, (self._count, -1))


def adjoint(matrices: Tensor) -> Tensor:
    """Not `mH`, which only marks the conjugation: a compiled graph's operator may ignore that mark."""
    return matrices.mT.conj_physical()


def times(matrices: Tensor, v: Tensor, adjoint: bool = False) -> Tensor:
    """One small product at each frequency. It is no matrix product of torch's, which TF32 would round."""
    if adjoint:
        return times(matrices.transpose(2, 3), v.conj_physical()).conj_physical()
    if matrices.shape[2] * v.numel() <= _AT_ONCE:
        return (matrices * v.unsqueeze(2)).sum(3)
    (column, factor), *rest = zip(matrices.unbind(3), v.split(1, 2), strict=True)
    total = column * factor
    for column, factor in rest:
        total.addcmul_(column, factor)
    return total


def _group(x: Tensor, joint: bool) -> Tensor:
    return x.flatten(1, 2).unsqueeze(1) if joint else x


def _half(size: Sequence[int]) -> Size:
    return *size[:-1], size[-1] // 2 + 1


def _column(numbers: Sequence[int]) -> Tensor:
    return torch.tensor(numbers, device="cpu")[:, None]


def _indices(size: Sequence[int]) -> Tensor:
    """(axis, place): every index of an array of that size."""
    ranges = [torch.arange(n, device="cpu") for n in size]
    return torch.stack(torch.meshgrid(*ranges, indexing="ij")).flatten(1)


def _ravel(indices: Tensor, size: Sequence[int]) -> Tensor:
    return (indices * _column([math.prod(size[i + 1 :]) for i in range(len(size))])).sum(0)


def _mirror(frequencies: Tensor, lengths: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Negate those that an `rfftn` of that width leaves out, and say which they were."""
    mirrored = frequencies[-1] % width > width // 2
    return torch.where(mirrored, -frequencies % lengths, frequencies), mirrored


def _lookup(index: Tensor, mirrored: Tensor, device: torch.device) -> tuple[Tensor, Tensor]:
    """The index, and the sign of each imaginary part."""
    return index.to(device), (1 - 2 * mirrored.float()).to(device)


def _gather(spectra: Tensor, index: Tensor, signs: Tensor) -> Tensor:
    spectra = spectra.flatten(2)
    found = spectra.gather(2, index.expand(*spectra.shape[:2], -1))
    torch.view_as_real(found)[..., 1].mul_(signs)
    return found
