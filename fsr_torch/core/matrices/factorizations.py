"""The two factorisations of periodic A and M at each frequency. Each serves every μ.

Where each channel has a weight in M, a factor is the sum of a weighted term from each channel. The host
makes the terms once, and the device sums and solves them for each μ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.host import decomposed, solve_definite
from fsr_torch.core.matrices.diagonal import EPSILON
from fsr_torch.core.phases import adjoint, times
from fsr_torch.support.devices import pad

_UNSEEN = 1e-12
"""A direction counts as unseen by both A and T below this fraction of the largest eigenvalue."""


class GramFactors(NamedTuple):
    """For a wide A: A Ψ Aᴴ = left·values·leftᴴ, and right = Ψ Aᴴ left, where Ψ = M⁻¹ is diagonal."""

    values: Tensor
    left: Tensor
    right: Tensor | None
    psi: Tensor | None
    """The diagonal of Ψ. None is 1."""
    by_channel: Tensor | None
    """Each channel's term of `values`."""

    @staticmethod
    def of(a: Tensor, psi: Tensor | None, channels: int | None, with_right: bool) -> "GramFactors":
        whitened = a if psi is None else a * psi.sqrt().unsqueeze(3)
        values, left = decomposed(torch.linalg.eigh, whitened @ whitened.mH)
        columns = whitened.mH @ left if with_right or channels else None
        right = by_channel = None
        if columns is not None and with_right:
            right = columns if psi is None else columns * psi.sqrt().unsqueeze(4)
        if columns is not None and channels:
            by_channel = _channel_terms(columns, columns, channels)
        return GramFactors(values.clamp_min(0), left, right, psi, by_channel)

    def divide(self, residual: Tensor, mu: Tensor, weights: Tensor | None) -> Tensor:
        """The coefficients of w along `left`, from those of the residual."""
        if weights is None:
            return residual * (self.values + mu).reciprocal()
        assert self.by_channel is not None
        return _solve_sum(self.values + mu, _weighted_sum(self.by_channel, 1 / weights - 1), residual)

    def solve(
        self, y: Tensor | None, b: Tensor, mu: Tensor, weights: Tensor | None, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The vectors of x − Ψ b and perhaps w, from those of y and b."""
        assert self.right is not None
        residual = times(self.right, b, adjoint=True).neg_()
        if y is not None:
            residual += times(self.left, y, adjoint=True)
        coefficients = self.divide(residual, mu, weights)
        step = _scale_channels(times(self.right, coefficients), None if weights is None else 1 / weights)
        return step, times(self.left, coefficients) if need_w else None


class NormalFactors(NamedTuple):
    """For any A and M: a basis of x in which M is `penalties`, and A·basis = left·singular.

    It is larger than the Gram matrix's factors, but divides by nothing that may be small.
    """

    singular: Tensor
    penalties: Tensor
    left: Tensor
    basis: Tensor
    by_channel: Tensor | None
    """Each channel's term of `penalties`."""

    @staticmethod
    def of(a: Tensor, m: Tensor | None, channels: int | None) -> "NormalFactors":
        """`m` holds the blocks of M, or their diagonals. None is the identity."""
        rows, columns = a.shape[-2:]
        if m is not None and m.ndim < a.ndim:
            m = torch.diag_embed(m).to(a.dtype)
        whiten = None if m is None else _whitening(adjoint(a) @ a + m)
        whitened = a if whiten is None else a @ whiten
        left, singular, turn = decomposed(torch.linalg.svd, whitened, full_matrices=rows < columns)
        singular = pad(singular, (0, columns - singular.shape[-1]))
        basis = adjoint(turn) if whiten is None else whiten @ adjoint(turn)
        penalties = torch.ones_like(singular) if whiten is None else (1 - singular.square()).clamp_min(0)
        by_channel = None
        if channels is not None:
            by_channel = _channel_terms(basis, basis if m is None else m @ basis, channels)
        return NormalFactors(singular, penalties, left, basis, by_channel)

    def solve(
        self, y: Tensor | None, b: Tensor, mu: Tensor, weights: Tensor | None, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The vectors of x and perhaps w, from those of y and b."""
        rank = self.left.shape[3]
        prior = times(self.basis, _scale_channels(b, weights), adjoint=True)
        seen = None if y is None else times(self.left, y, adjoint=True)
        right = mu * prior
        if seen is not None:
            right[:, :, :rank] += self.singular[:, :, :rank] * seen
        gains = (self.singular.square() + mu * self.penalties).reciprocal()

        if weights is None:
            x = right * gains
        else:
            assert self.by_channel is not None
            least = weights.amin(1, keepdim=True)  # so that no term is negative
            above = _weighted_sum(self.by_channel, weights - least)
            x = _solve_sum(
                self.singular.square() + mu * least * self.penalties, mu[:, :, None] * above, right
            )
            prior = prior - times(above, x) + (1 - least) * self.penalties * x  # gives this x without weights
        if not need_w:
            return times(self.basis, x), None

        # This is (y − A x)/μ, in a form that does not cancel.
        terms = -(self.singular * prior)[:, :, :rank]
        if seen is not None:
            terms += self.penalties[:, :, :rank] * seen
        w = times(self.left, terms * gains[:, :, :rank])
        if y is not None and seen is not None and y.shape[2] > rank:  # the part of y that no x explains
            w += (y - times(self.left, seen)) / mu
        return times(self.basis, x), w


def _whitening(normal: Tensor) -> Tensor:
    """W with Wᴴ normal W = 1, but for the directions that only ε holds, which would magnify rounding."""
    values, vectors = decomposed(torch.linalg.eigh, normal)
    largest = values[..., -1:].clamp_min(1)
    values = torch.where(values - EPSILON < _UNSEEN * largest, largest, values)
    return vectors * values.rsqrt().unsqueeze(-2)


def _channel_terms(first: Tensor, second: Tensor, channels: int) -> Tensor:
    """(B, 1, F, C, k, k): the terms of firstᴴ second that come from each channel's rows."""
    return adjoint(first.unflatten(3, (channels, -1))) @ second.unflatten(3, (channels, -1))


def _weighted_sum(terms: Tensor, weights: Tensor) -> Tensor:
    """The sum of the channels' terms on the device, (B, 1, C, k, k, F), with weights (B, C, 1, 1)."""
    pairs = zip(terms.unbind(2), weights[:, :, None].split(1, 1), strict=True)
    first, *rest = (term * weight for term, weight in pairs)
    return sum(rest, first)


def _solve_sum(diagonal: Tensor, matrices: Tensor, v: Tensor) -> Tensor:
    """(diagonal + matrices)⁻¹ v. Cholesky's method does not mind an uneven diagonal."""
    matrices = matrices.movedim(-1, 2) + torch.diag_embed(diagonal.mT)
    return solve_definite(matrices, v.mT.unsqueeze(-1)).squeeze(-1).mT


def _scale_channels(vectors: Tensor, factors: Tensor | None) -> Tensor:
    """Multiply each channel's part of joint vectors by its factor."""
    if factors is None:
        return vectors
    by_channel = vectors.reshape(len(vectors), factors.shape[1], -1, vectors.shape[3])
    return (by_channel * factors).view(vectors.shape)
