"""An antialiased reduction at any scale, and interpolation: one banded matrix for each axis."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from fsr_torch.core.backends import backend_for
from fsr_torch.core.constants import constants, upload
from fsr_torch.core.geometry import Axes, Axis, Layout, wrapped
from fsr_torch.core.matrices.base import ElementaryMatrix, GramSolve, Period
from fsr_torch.core.matrices.blur import Blur, blur_period
from fsr_torch.core.matrices.cosines import in_cosines
from fsr_torch.core.matrices.structure import Convolves, Rebased, Rebases
from fsr_torch.core.products.kronecker import Kronecker
from fsr_torch.core.tables import Array, dense, reduction_taps, resampling
from fsr_torch.support.cache import lazy
from fsr_torch.support.compat import is_compiling
from fsr_torch.support.names import FILTER_NAMES
from fsr_torch.support.tensors import Size


class Banded(ElementaryMatrix):
    """The `resampling` table of that name on each axis. From a layout, it is a transposed interpolation."""

    same_for_channels = True
    reads_halves = True

    def __init__(self, name: str, layout: Layout, like: Tensor) -> None:
        self.low = layout.low
        self._backend = backend_for(like)
        self._forth, self._back = [
            [constants(like, "resampling", name, layout.padding, back, *grid) for grid in layout.grids]
            for back in (False, True)
        ]

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "Banded":
        return Banded("interpolation", layout, x)

    @classmethod
    def is_traceable(cls, layout: Layout) -> bool:
        return True

    # The last axis is the slow one to filter, so both products do it on the fewest samples.

    def apply(self, x: Tensor) -> Tensor:
        for dim, (index, weights) in enumerate(self._forth, 2):
            x = self._backend.banded(index, weights, x, dim, None)
        return x

    def adjoint(self, w: Tensor) -> Tensor:
        return self.add_adjoint(None, w)

    def add_adjoint(self, x: Tensor | None, w: Tensor) -> Tensor:
        for dim in range(w.ndim - 1, 1, -1):
            index, weights = self._back[dim - 2]
            w = self._backend.banded(index, weights, w, dim, x if dim == 2 else None)
        return w


class Reduction(Banded, Convolves, Rebases):
    """The layout's option is the filter's number. At a whole scale it is a blur, but for its borders."""

    is_blur = True

    def __init__(self, layout: Layout, like: Tensor) -> None:
        self._filter = FILTER_NAMES[layout.options[0]]
        super().__init__(self._filter, layout, like)
        self._layout = layout
        self._like = like.new_empty(0)
        self._axes: Axes | None = None
        if all(grid.step % grid.unit == 0 for grid in layout.grids) and not is_compiling():
            self._axes, self._stencil = _as_blur(self._filter, layout)
            self.is_periodic = self.wraps = all(axis.periodic for axis in self._axes)

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "Reduction":
        return Reduction(layout, x)

    def gram_inverse(self, x: Tensor) -> GramSolve:
        return GramSolve(self._kronecker.invert, exact=True)

    @property
    def period(self) -> Period | None:
        return None if self._axes is None else blur_period(self._axes)

    def circulant(self, size: Size, like: Tensor) -> Blur:
        assert self._axes is not None
        stencil = upload(self._stencil, like.dtype, like.device)
        return Blur(stencil, wrapped(self._axes, size), backend_for(like))

    def periodic_blur(self) -> tuple[Tensor, Axes] | None:
        return (self._stencil_on_device, self._axes) if self._axes is not None and self.is_periodic else None

    def axis_matrices(self) -> list[Array]:
        layout = self._layout
        tables = [resampling(self._filter, layout.padding, False, *grid) for grid in layout.grids]
        return [dense(table, n)[None, None] for table, n in zip(tables, layout.high, strict=True)]

    def rebased(self, periodic: bool) -> Rebased | None:
        if periodic or self._axes is None or self.wraps or self._layout.padding in ("zeros", "valid"):
            return None
        return in_cosines(self._filter, self._layout, self._like)

    @lazy
    def _kronecker(self) -> Kronecker:
        options = self._filter, self._layout.padding, torch.finfo(self._like.dtype).eps
        grids = self._layout.grids
        bases = [constants(self._like, "resampling_basis", *options, *grid) for grid in grids]
        return self._backend.kronecker(bases)

    @lazy
    def _stencil_on_device(self) -> Tensor:
        return upload(self._stencil, self._like.dtype, self._like.device)


def _as_blur(name: str, layout: Layout) -> tuple[Axes, Array]:
    """The axes and the stencil (1, 1, …) of a reduction by a whole scale."""
    axes, factors = [], []
    for grid in layout.grids:
        start, taps = reduction_taps(name, grid)
        axes.append(Axis(grid.size, grid.samples, len(taps), grid.step // grid.unit, start, layout.padding))
        factors.append(taps)
    return tuple(axes), reduce(np.multiply.outer, factors)[None, None]
