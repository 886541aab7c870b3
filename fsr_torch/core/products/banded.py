"""A resampling's products: one banded matrix for each axis."""

from ctypes import CDLL
from functools import partial

import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch._tensors import along
from fsr_torch.core.constants import constants
from fsr_torch.core.geometry import Layout
from fsr_torch.core.products.base import Products


class Banded(Products):
    """The last axis is the slow one to filter, so both products do it on the fewest samples."""

    def __init__(self, layout: Layout, x: Tensor, library: CDLL | None) -> None:
        self.multiply = _multiply if library is None else partial(native.banded, library)
        self._forth, self._back = [
            [constants(x, "resampling", layout.kind, layout.padding, back, *grid) for grid in layout.grids]
            for back in (False, True)
        ]

    def apply(self, x: Tensor) -> Tensor:
        for dim, (index, weights) in enumerate(self._forth, 2):
            x = self.multiply(index, weights, x, dim, None)
        return x

    def adjoint(self, w: Tensor) -> Tensor:
        return self.add_adjoint(None, w)

    def add_adjoint(self, x: Tensor | None, w: Tensor) -> Tensor:
        for dim in range(w.ndim - 1, 1, -1):
            index, weights = self._back[dim - 2]
            w = self.multiply(index, weights, w, dim, x if dim == 2 else None)
        return w


def _multiply(index: Tensor, weights: Tensor, x: Tensor, dim: int, base: Tensor | None) -> Tensor:
    """The portable form. It gathers each row's few samples, since TF32 would round a matrix product."""
    terms = x.index_select(dim, index.flatten()).unflatten(dim, index.shape)
    result = (terms * along(weights, dim - x.ndim)).sum(dim + 1)
    return result if base is None else torch.add(base, result)
