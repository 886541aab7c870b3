"""The normal equations, diagonalised at each frequency: for any periodic A and M, tall or singular."""

from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch._devices import pad
from fsr_torch.core.matrices.blocks import Blocks
from fsr_torch.core.matrices.metrics import EPSILON
from fsr_torch.core.phases import adjoint, times
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.shares import (
    scale_channels,
    shares_of,
    solve_sum,
    weighted_sum,
    weights_of,
)

_UNSEEN = 1e-12
"""A direction counts as unseen by both A and T below this share of the largest eigenvalue."""


class NormalFactors(NamedTuple):
    """A basis of x in which AᴴA is `singular`² and M is `penalties`, and A·basis = left·singular.

    It is larger than the Gram matrix's, but divides by nothing that may be small. It serves every μ.
    """

    singular: Tensor
    penalties: Tensor
    left: Tensor
    basis: Tensor
    shares: Tensor | None
    """Each channel's share of `penalties`."""

    @staticmethod
    def of(a: Tensor, metric: Tensor | None, channels: int | None) -> "NormalFactors":
        """`metric` holds the blocks of M, or their diagonals. None is the identity."""
        rows, columns = a.shape[-2:]
        if metric is not None and metric.ndim < a.ndim:
            metric = torch.diag_embed(metric).to(a.dtype)
        whiten = None if metric is None else _whitening(adjoint(a) @ a + metric)
        left, singular, turn = torch.linalg.svd(
            a if whiten is None else a @ whiten, full_matrices=rows < columns
        )
        singular = pad(singular, (0, columns - singular.shape[-1]))
        basis = adjoint(turn) if whiten is None else whiten @ adjoint(turn)
        penalties = torch.ones_like(singular) if whiten is None else (1 - singular.square()).clamp_min(0)
        shares = None
        if channels is not None:
            shares = shares_of(basis, basis if metric is None else metric @ basis, channels)
        return NormalFactors(singular, penalties, left, basis, shares)

    def solve(
        self, y: Tensor | None, b: Tensor, mu: Tensor, ratios: Tensor | None, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The vectors of x and perhaps w, from those of y and b."""
        rank = self.left.shape[3]
        prior = times(self.basis, scale_channels(b, ratios), adjoint=True)
        seen = None if y is None else times(self.left, y, adjoint=True)
        right = mu * prior
        if seen is not None:
            right[:, :, :rank] += self.singular[:, :, :rank] * seen
        gains = (self.singular.square() + mu * self.penalties).reciprocal()

        if ratios is None:
            x = right * gains
        else:
            assert self.shares is not None
            least = ratios.amin(1, keepdim=True)  # so that no term is negative
            above = weighted_sum(self.shares, ratios - least)
            x = solve_sum(self.singular.square() + mu * least * self.penalties, mu[:, :, None] * above, right)
            prior = prior - times(above, x) + (1 - least) * self.penalties * x  # gives this x without ratios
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


class NormalBlocks(Solver):
    exact = True

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._factors: NormalFactors = blocks.decompose(
            NormalFactors.of, blocks.measure_a(), blocks.measure_metric()
        )

    def solve(self, request: Request) -> Solution:
        blocks = self._blocks
        y = None if request.y is None else blocks.of_y(request.y)
        x, w = self._factors.solve(y, blocks.of_x(request.b), *weights_of(request), request.need_w)
        return Solution(blocks.to_x(x), None if w is None else blocks.to_y(w))


def _whitening(normal: Tensor) -> Tensor:
    """W with Wᴴ normal W = 1, but for the directions that only ε holds.

    They would magnify rounding by 1/ε.
    """
    values, vectors = torch.linalg.eigh(normal)
    largest = values[..., -1:].clamp_min(1)
    values = torch.where(values - EPSILON < _UNSEEN * largest, largest, values)
    return vectors * values.rsqrt().unsqueeze(-2)
