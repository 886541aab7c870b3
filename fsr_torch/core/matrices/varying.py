"""A blur that changes across the picture: A = Σₖ Hₖ Wₖ, where Wₖ is kernel k's weight at each pixel.

A weight is 0 beyond the neighbouring cells, so each kernel blurs only a tile. A is then three products: cut x
into weighted tiles, blur them as one batch, and add them up in y. That costs about four blurs, however many
kernels there are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fsr_torch.core.backends import backend_for
from fsr_torch.core.constants import upload
from fsr_torch.core.geometry import Axes, Axis, Layout, blur_axes, extend
from fsr_torch.core.matrices.base import ElementaryMatrix, GramSolve
from fsr_torch.core.matrices.blur import Blur
from fsr_torch.core.tables import Array, transposed_table
from fsr_torch.support.cache import lazy
from fsr_torch.support.precision import exactly
from fsr_torch.support.tensors import cast

_FINER = 2
"""The preconditioner has so many cells for each kernel, since a blend of kernels blurs unlike either."""
_LEAST_CELL = 16
"""But its cells have at least so many samples of y a side."""


class _Windows(NamedTuple):
    """Overlapping windows on one axis, as (window, entry). An entry is a weight times a sample."""

    samples: Array
    weights: Array
    size: int
    """The length of the axis."""


class _Tiles:
    """Cuts pictures (B, C, H, W) into the tiles (B·C, tile, h, w) that the windows of two axes make.

    If the stencils differ between channels, the tiles are (B, C·tile, h, w).
    """

    def __init__(self, rows: _Windows, columns: _Windows, like: Tensor) -> None:
        self._channels = like.shape[1]
        self._multiply = backend_for(like).banded
        self._shape = *rows.samples.shape, *columns.samples.shape
        self._forth, self._back = [], []
        for index, weights, size in (rows, columns):
            table = index.reshape(-1, 1), weights.reshape(-1, 1)
            self._forth.append([upload(part, like.dtype, like.device) for part in table])
            transposed = transposed_table(table, size)
            self._back.append([upload(part, like.dtype, like.device) for part in transposed])

    def cut(self, x: Tensor) -> Tensor:
        for dim in (3, 2):
            index, weights = self._forth[dim - 2]
            x = self._multiply(index, weights, x, dim, None)
        down, height, across, width = self._shape
        tiles = x.reshape(-1, down, height, across, width).transpose(2, 3)
        return tiles.reshape(-1, self._channels * down * across, height, width)

    def add_up(self, tiles: Tensor, planes: Sequence[int]) -> Tensor:
        """The adjoint of `cut`, for pictures with that batch and those channels."""
        down, height, across, width = self._shape
        x = tiles.reshape(-1, down, across, height, width).transpose(2, 3)
        x = x.reshape(*planes, down * height, across * width)
        for dim in (2, 3):
            index, weights = self._back[dim - 2]
            x = self._multiply(index, weights, x, dim, None)
        return x


class VaryingKernels(ElementaryMatrix):
    """`stencils` are the flipped kernels, (B|1, C|1, rows, columns, kh, kw), for an x of so many channels."""

    is_blur = host_reads_tensors = True

    def __init__(self, stencils: Tensor, axes: Axes, channels: int) -> None:
        self._stencils = stencils
        self._axes = axes
        self._channels = channels
        self.low = tuple(axis.outputs for axis in axes)
        self.batch = len(stencils)
        self.same_for_channels = stencils.shape[1] == 1
        self.wraps = axes[0].padding == "circular"

        of_x, of_y, choices = zip(*map(_tiles_of_kernels, axes, stencils.shape[2:4]), strict=True)
        self._of_x = _Tiles(of_x[0], of_x[1], stencils)
        self._of_y = _Tiles(of_y[0], of_y[1], stencils)
        self._choice = upload(np.kron(*choices), stencils.dtype, stencils.device)
        self._blur = self._blur_of_tiles(self._choice, of_y)

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "VaryingKernels":
        stencils = cast(tensors[0].flip(4, 5), x.dtype)
        return VaryingKernels(stencils, blur_axes(layout, stencils.shape[4:]), channels=layout.options[0])

    def apply(self, x: Tensor) -> Tensor:
        return self._of_y.add_up(self._blur.apply(self._of_x.cut(x)), x.shape[:2])

    def adjoint(self, w: Tensor) -> Tensor:
        return self._of_x.add_up(self._blur.adjoint(self._of_y.cut(w)), w.shape[:2])

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        of_tiles = self._blur.gradient(self._of_y.cut(w), self._of_x.cut(x))
        of_tiles = of_tiles.unflatten(0, (self.batch, -1)).sum(1).flatten(2)
        return exactly(torch.matmul, self._choice.mT, of_tiles.unflatten(1, (-1, len(self._choice))))

    def gram_inverse(self, x: Tensor) -> GramSolve:
        """A preconditioner: each of y's overlapping tiles is taken to have the blur of its middle."""
        tiles, inverse = self._local_inverses

        def apply(r: Tensor, mu: Tensor) -> Tensor:
            parts, channels = tiles.cut(r), self._stencils.shape[1]
            mu = mu.expand(*r.shape[:2], 1, 1).reshape(-1, channels, 1, 1)
            mu = mu if channels == 1 else mu.repeat_interleave(parts.shape[1] // channels, 1)
            return tiles.add_up(inverse.apply(parts, mu), r.shape[:2])

        return GramSolve(apply, exact=False)

    @lazy
    def _local_inverses(self) -> tuple[_Tiles, GramSolve]:
        stencils = self._stencils
        windows, blends = zip(*map(_tiles_of_samples, self._axes, stencils.shape[2:4]), strict=True)
        blur = self._blur_of_tiles(upload(np.kron(*blends), stencils.dtype, stencils.device), windows)
        return _Tiles(windows[0], windows[1], stencils), blur.circulant_gram_inverse()

    def _blur_of_tiles(self, blends: Tensor, of_y: Sequence[_Windows]) -> Blur:
        """The blur without padding that gives those tiles of y. `blends` are (tile, kernel)."""
        stencils = exactly(torch.matmul, blends, self._stencils.flatten(2, 3).flatten(3))
        stencils = stencils.flatten(1, 2).unflatten(2, self._stencils.shape[4:])
        if self.batch > 1 and self.same_for_channels:
            stencils = stencils.repeat_interleave(self._channels, 0)
        axes = []
        for axis, windows in zip(self._axes, of_y, strict=True):
            tile = axis._replace(outputs=windows.samples.shape[1], start=0, padding="valid")
            axes.append(tile._replace(size=tile.span))
        return Blur(stencils, tuple(axes), backend_for(stencils))


def _blend_weights(places: Array, size: int, cells: int) -> Array:
    """(cell, place): the weight of each of so many equal cells, at places on an axis of that size."""
    at = np.clip((places + 0.5) * cells / size - 0.5, 0, cells - 1)
    return np.maximum(1 - abs(at - np.arange(cells)[:, None]), 0)


def _covering(wanted: Array) -> tuple[Array, Array]:
    """Windows of one length, one for each run of True in the rows of `wanted`.

    Returns the row of each window, and its places (window, length). Those past the run's end are −1.
    """
    row, edge = np.nonzero(np.diff(wanted, axis=1, prepend=False, append=False))
    starts, stops = edge[::2, None], edge[1::2, None]
    places = starts + np.arange((stops - starts).max())
    return row[::2], np.where(places < stops, places, -1)


def _tiles_of_kernels(axis: Axis, kernels: int) -> tuple[_Windows, _Windows, Array]:
    """On one axis: the windows on x, those on y, and (window, kernel) with a 1 for the kernel of each."""

    def read(first: Array, count: int) -> tuple[Array, Array]:
        """The pixels that outputs from `first` on read, and each kernel's weights there."""
        position = axis.start + axis.scale * first[:, None] + np.arange((count - 1) * axis.scale + axis.taps)
        pixel = extend(position, axis.size, axis.padding)
        is_read = (pixel == position) | (axis.padding != "zeros")
        return pixel, _blend_weights(np.arange(axis.size), axis.size, kernels)[:, pixel] * is_read

    kernel, outputs = _covering(read(np.arange(axis.outputs), 1)[1].sum(2) > 0)
    pixel, blend = read(outputs[:, 0], outputs.shape[1])
    of_x = _Windows(pixel, blend[kernel, np.arange(len(kernel))], axis.size)
    return of_x, _Windows(outputs.clip(0), 1.0 * (outputs >= 0), axis.outputs), np.eye(kernels)[kernel]


def _tiles_of_samples(axis: Axis, kernels: int) -> tuple[_Windows, Array]:
    """On one axis: windows on y whose squares sum to 1, and (window, kernel) with the blend of each."""
    cells = 1 if kernels == 1 else max(min(_FINER * kernels, axis.outputs // _LEAST_CELL), 1)
    blend = _blend_weights(np.arange(axis.outputs), axis.outputs, cells)
    cell, samples = _covering(blend > 0)
    weights = np.sqrt(blend[cell[:, None], samples]) * (samples >= 0)
    return _Windows(samples.clip(0), weights, axis.outputs), _blend_weights(cell, cells, kernels).T
