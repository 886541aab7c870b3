"""An antialiased reduction at any scale, or an interpolation."""

from ctypes import CDLL
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch._compat import is_exporting
from fsr_torch._tensors import Size
from fsr_torch.core.constants import constants, upload
from fsr_torch.core.geometry import Axes, Axis, Layout, wrapped
from fsr_torch.core.matrices.base import Gram, Matrix
from fsr_torch.core.matrices.blur import Blur, blur_period
from fsr_torch.core.matrices.kronecker import Kronecker
from fsr_torch.core.products.banded import Banded
from fsr_torch.core.products.cosines import InCosines
from fsr_torch.core.tables import Array, dense, reduction_taps, resampling


class Resampling(Matrix):
    """At a whole scale it is a blur but for its borders, and that blur is its twin."""

    products: Banded
    is_blur = same_for_channels = True

    def __init__(self, layout: Layout, x: Tensor, library: CDLL | None) -> None:
        self.products = Banded(layout, x, library)
        self.low = layout.low
        self._layout = layout
        self._like = x.new_empty(0)
        whole = all(grid.step % grid.unit == 0 for grid in layout.grids)
        if whole and layout.kind != "interpolation" and not is_exporting():
            self._axes, self._stencil = _as_blur(layout)
            self.period = blur_period(self._axes)
            self.is_periodic = self.wraps = all(axis.periodic for axis in self._axes)

    @cached_property
    def periodic_blur(self) -> tuple[Tensor, Axes] | None:  # type: ignore[override]
        if not self.is_periodic:
            return None
        return upload(self._stencil, self._like.dtype, self._like.device), self._axes

    def twin(self, size: Size, like: Tensor) -> Matrix:
        stencil = upload(self._stencil, like.dtype, like.device)
        return Blur(stencil, wrapped(self._axes, size), native.kernel_for(like))

    def axis_matrices(self) -> list[Array]:
        layout = self._layout
        tables = [resampling(layout.kind, layout.padding, False, *grid) for grid in layout.grids]
        return [dense(table, n)[None, None] for table, n in zip(tables, layout.high, strict=True)]

    def in_cosines(self) -> InCosines | None:
        if self.period is None or self.wraps or not InCosines.suits(self._layout):
            return None
        return InCosines(self._layout, self._like, self.products.multiply)

    def build_gram(self) -> Gram:
        layout = self._layout
        options = layout.kind, layout.padding, torch.finfo(self._like.dtype).eps
        bases = [constants(self._like, "resampling_basis", *options, *grid) for grid in layout.grids]
        return Kronecker(self.products, bases)


def _as_blur(layout: Layout) -> tuple[Axes, Array]:
    """The axes, and the stencil (1, 1, …)."""
    axes, factors = [], []
    for grid in layout.grids:
        start, taps = reduction_taps(layout.kind, grid)
        axes.append(Axis(grid.size, grid.samples, len(taps), grid.step // grid.unit, start, layout.padding))
        factors.append(taps)
    return tuple(axes), reduce(np.multiply.outer, factors)[None, None]
