"""An operator that acts on each axis by itself: exact for any border and any real scale."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from fsr_torch.operators.routes.banded import Banded
from fsr_torch.operators.routes.base import Route
from fsr_torch.operators.routes.grams import CirculantGram, KroneckerGram, outer


class Separable(Route):
    def __init__(
        self,
        bands: Sequence[Banded],
        like: Tensor,
        diagonal: Callable[[], CirculantGram | KroneckerGram] | None = None,
    ) -> None:
        self.bands, self._like, self._diagonal = bands, like.new_empty(()), diagonal

    @cached_property
    def diagonal(self) -> CirculantGram | KroneckerGram:
        if self._diagonal is not None:
            return self._diagonal()
        return KroneckerGram.of([band.gram() for band in self.bands], self._like)

    def apply(self, x: Tensor) -> Tensor:
        return _multiply(self.bands, x)

    def adjoint(self, w: Tensor) -> Tensor:
        return _multiply([band.transposed for band in self.bands], w)

    def add_adjoint(self, x: Tensor, w: Tensor, out: Tensor | None) -> Tensor:
        return _multiply([band.transposed for band in self.bands], w, x, out)

    def precondition(self, r: Tensor, mu: Tensor) -> Tensor:
        return self.diagonal.invert(r, mu)


def _multiply(
    bands: Sequence[Banded], x: Tensor, add: Tensor | None = None, out: Tensor | None = None
) -> Tensor:
    # The last axis is the slow one to filter, so it is done on the fewest samples.
    shrinks = sum(band.rows for band in bands) < sum(band.columns for band in bands)
    *first, last = sorted(range(-len(bands), 0), reverse=not shrinks)
    for dim in first:
        x = bands[dim].multiply(x, dim)
    return bands[last].multiply(x, last, add, out)


def factorize(stencil: Tensor) -> list[Tensor] | None:
    """One float64 CPU factor per axis, if their outer product is the stencil to within its rounding."""
    if stencil.is_meta:
        return None
    exact = stencil.cpu().double()
    factors = []
    rest = exact.flatten(2)
    for n in stencil.shape[2:-1]:
        # A matrix of rank one is its largest entry's column times that entry's row, over the entry.
        matrix = rest.unflatten(2, (n, -1))
        peak = rest.abs().argmax(2)[..., None, None]
        rest = matrix.take_along_dim(peak // matrix.shape[3], 2)
        column = matrix.take_along_dim(peak % matrix.shape[3], 3)
        factors.append((column / rest.take_along_dim(peak % matrix.shape[3], 3)).squeeze(3).nan_to_num())
        rest = rest.squeeze(2)
    factors.append(rest)
    error, norm = ((outer(factors) - exact).abs().flatten(2).sum(2), exact.abs().flatten(2).sum(2))
    return factors if bool((error <= 4 * torch.finfo(stencil.dtype).eps * norm).all()) else None
