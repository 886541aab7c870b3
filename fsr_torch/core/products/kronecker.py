"""The Gram matrix of an operator that acts on each axis by itself: exact for any border and any scale."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.support.devices import pad
from fsr_torch.support.precision import exactly


class Kronecker:
    """A Aᵀ, which is diagonal in the eigenvectors of each axis's own Gram matrix.

    `bases` are as in eigen.py.
    """

    def __init__(self, bases: Sequence[Sequence[Tensor]]) -> None:
        self._vectors = [vectors for _, vectors in bases]
        self._values = bases[0][0].flatten(2)
        for values, _ in bases[1:]:
            spread = values.reshape(*values.shape[:2], *[1] * (self._values.ndim - 2), -1)
            self._values = self._values.unsqueeze(-1) * spread

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        """(A Aᵀ + μ)⁻¹ r."""
        size = r.shape[2:]
        for vectors in self._vectors[::-1]:
            r = _analyse(vectors, r)
        r = r / (self._values + mu)
        for vectors, n in zip(self._vectors, size, strict=True):
            r = _synthesise(vectors, r, n)
        return r


def _analyse(vectors: Tensor, x: Tensor) -> Tensor:
    """The coefficients of x's last axis, which the product itself moves to the front."""
    count, length = vectors.shape[2:4]
    n = x.shape[-1]
    core, margin = core_and_margin(vectors, n)
    windows = pad(x, (margin, count * core + margin - n)).unfold(-1, length, core).movedim(-2, 2)
    lines = _copy(windows).view(-1, math.prod(x.shape[2:-1]), length)
    return exactly(torch.bmm, _for_planes(vectors, x), lines.mT).view(*x.shape[:2], -1, *x.shape[2:-1])


def _synthesise(vectors: Tensor, x: Tensor, n: int) -> Tensor:
    """The reverse: n samples from the coefficients at the front, as the last axis."""
    count, length = vectors.shape[2:4]
    core, margin = core_and_margin(vectors, n)
    lines = x.reshape(-1, length, math.prod(x.shape[3:]))
    cores = exactly(torch.bmm, lines.mT, _for_planes(vectors[..., margin : margin + core], x))
    cores = cores.view(*x.shape[:2], count, *x.shape[3:], core).movedim(2, -2)
    return _copy(_copy(cores).flatten(-2).narrow(-1, 0, n))


def core_and_margin(vectors: Tensor, n: int) -> tuple[int, int]:
    core = -(-n // vectors.shape[2])
    return core, (vectors.shape[3] - core) // 2


def _for_planes(vectors: Tensor, x: Tensor) -> Tensor:
    return _copy(vectors.expand(*x.shape[:2], -1, -1, -1)).flatten(0, 2)


def _copy(x: Tensor) -> Tensor:
    """Even where x is contiguous, so that an accelerator's launches do not depend on the size."""
    return x.clone(memory_format=torch.contiguous_format)
