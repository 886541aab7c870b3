"""Two decompositions of the small system at each frequency. One of them serves every μ.

The host makes them in float64, from blocks (B, G, F, m, n): G planes, F frequencies, and m samples of y for n
of x. They are used on vectors (B, G, n, F), as in phases.py.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.host import moved, solve_definite
from fsr_torch.core.matrices.metrics import EPSILON
from fsr_torch.core.phases import times

_UNSEEN = 1e-12
"""A direction counts as unseen by both A and T below this share of the largest eigenvalue."""


class DualFactors(NamedTuple):
    """The formula on eigenvectors: A Ψ Aᴴ = left·values·leftᴴ, and right = Ψ Aᴴ left. It suits a wide A."""

    values: Tensor
    left: Tensor
    right: Tensor
    shares: Tensor | None
    """Each channel's term of rightᴴ Ψ⁻¹ right, whose sum is `values`. Only ratios need them."""

    @staticmethod
    def of(a: Tensor, psi: Tensor | None, channels: int | None) -> "DualFactors":
        """`psi` is the diagonal of Ψ, (B, G, F, n). None is 1."""
        root = 1 if psi is None else psi.sqrt().unsqueeze(3)
        whitened = a * root
        values, left = torch.linalg.eigh(whitened @ whitened.mH)
        rows = left.mH @ whitened
        shares = None if channels is None else _shares(rows.mH, rows.mH, channels)
        return DualFactors(values.clamp_min(0), left, (rows * root).mH, shares)

    def coefficients(self, residual: Tensor, mu: Tensor, ratios: Tensor | None) -> Tensor:
        """Those of w, from those of the residual."""
        if ratios is None:
            return residual * (self.values + mu).reciprocal()
        assert self.shares is not None
        return _solve(self.values + mu, _combine(self.shares, 1 / ratios - 1), residual)


class PrimalFactors(NamedTuple):
    """A basis of x in which AᴴA is `singular`² and M is `penalties`, and A·basis = left·singular.

    It is larger than the dual one, but divides by nothing that may be small, so it suits any A and M.
    """

    singular: Tensor
    penalties: Tensor
    left: Tensor
    basis: Tensor
    shares: Tensor | None
    """Each channel's term of basisᴴ M basis. Only ratios need them."""

    @staticmethod
    def of(a: Tensor, metric: Tensor | None, channels: int | None) -> "PrimalFactors":
        """`metric` holds the blocks of M. None is the identity."""
        rows, columns = a.shape[-2:]
        whiten = None if metric is None else _whitening(a.mH @ a + metric)
        left, singular, basis = torch.linalg.svd(a if whiten is None else a @ whiten, rows < columns)
        singular = torch.nn.functional.pad(singular, (0, columns - singular.shape[-1]))
        if whiten is None:
            basis, penalties = basis.mH, torch.ones_like(singular)
        else:
            basis, penalties = whiten @ basis.mH, (1 - singular.square()).clamp_min(0)
        shares = None
        if channels is not None:
            shares = _shares(basis, basis if metric is None else metric @ basis, channels)
        return PrimalFactors(singular, penalties, left, basis, shares)

    def solve(
        self, y: Tensor | None, b: Tensor, mu: Tensor, ratios: Tensor | None, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The vectors of x and perhaps w, from those of y and of ρ b."""
        rank = self.left.shape[3]
        prior = times(self.basis, b, adjoint=True)
        data = torch.zeros_like(prior)
        if y is not None:
            data[:, :, :rank] = times(self.left, y, adjoint=True)
        right = self.singular * data + mu * prior
        diagonal = self.singular.square() + mu * self.penalties

        if ratios is None:
            x = right * diagonal.reciprocal()
        else:
            assert self.shares is not None
            least = ratios.amin(1, keepdim=True)  # so that no term is negative
            above = _combine(self.shares, ratios - least)
            x = _solve(self.singular.square() + mu * least * self.penalties, mu[:, :, None] * above, right)
            prior = prior - times(above, x) + (1 - least) * self.penalties * x
        if not need_w:
            return times(self.basis, x), None

        # This is (y − A x)/μ, in a form that does not cancel.
        w = (self.penalties * data - self.singular * prior) * diagonal.reciprocal()
        w = times(self.left, w[:, :, :rank])
        if y is not None and y.shape[2] > rank:  # the part of y that no x explains
            w += (y - times(self.left, data[:, :, :rank])) / mu
        return times(self.basis, x), w


def for_device(part: Tensor, like: Tensor) -> Tensor:
    """A factor with its frequencies last, in that tensor's precision and on its device."""
    return moved(part.movedim(2, -1), like)


def _whitening(normal: Tensor) -> Tensor:
    """W with Wᴴ normal W = 1, but for the directions that only ε holds: they would magnify rounding by 1/ε."""
    values, vectors = torch.linalg.eigh(normal)
    largest = values[..., -1:].clamp_min(1)
    values = torch.where(values - EPSILON < _UNSEEN * largest, largest, values)
    return vectors * values.rsqrt().unsqueeze(-2)


def _shares(first: Tensor, second: Tensor, channels: int) -> Tensor:
    """(B, 1, F, C, k, k): the terms of firstᴴ second that come from each channel's rows."""
    return first.unflatten(3, (channels, -1)).mH @ second.unflatten(3, (channels, -1))


def _combine(shares: Tensor, weights: Tensor) -> Tensor:
    """The sum of the shares, (B, 1, C, k, k, F), with a weight for each channel."""
    terms = zip(shares.unbind(2), weights[:, :, None].split(1, 1), strict=True)
    first, *rest = (share * weight for share, weight in terms)
    return sum(rest, first)


def _solve(diagonal: Tensor, matrices: Tensor, v: Tensor) -> Tensor:
    """Cholesky's method does not mind a diagonal of very unequal entries. So only the ratios cost digits."""
    matrices = matrices.movedim(-1, 2) + torch.diag_embed(diagonal.mT)
    return solve_definite(matrices, v.mT.unsqueeze(-1)).squeeze(-1).mT
