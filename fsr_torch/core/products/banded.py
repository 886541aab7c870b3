"""A banded matrix along one axis, as tables.py lays it out."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch.support.tensors import along

BandedProduct = Callable[[Tensor, Tensor, Tensor, int, Tensor | None], Tensor]
"""It takes the index, the weights, x, the axis, and what the product is added to."""


def banded_product(like: Tensor) -> BandedProduct:
    """The fastest form for tensors like that one."""
    library = native.kernel_for(like)
    return _portable if library is None else partial(native.banded, library)


def _portable(index: Tensor, weights: Tensor, x: Tensor, dim: int, base: Tensor | None) -> Tensor:
    """It gathers each row's few samples, since TF32 would round a matrix product."""
    terms = x.index_select(dim, index.flatten()).unflatten(dim, index.shape)
    result = (terms * along(weights, dim - x.ndim)).sum(dim + 1)
    return result if base is None else torch.add(base, result)
