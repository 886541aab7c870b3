"""The closed form for any wide, periodic A: its Gram matrix is a small block at each frequency."""

from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.blocks import Blocks
from fsr_torch.core.phases import adjoint, times
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.shares import shares_of, solve_sum, weighted_sum, weights_of

_WELL_CONDITIONED = 1e-4
"""If no eigenvalue is below this share of the largest, Aᵀ w magnifies rounding at most a hundredfold."""


class GramFactors(NamedTuple):
    """A Ψ Aᴴ = left·values·leftᴴ, and right = Ψ Aᴴ left. They serve every μ."""

    values: Tensor
    left: Tensor
    right: Tensor
    shares: Tensor | None
    """Each channel's share of `values`."""

    @staticmethod
    def of(a: Tensor, psi: Tensor | None, channels: int | None) -> "GramFactors":
        """`psi` is the diagonal of Ψ = M⁻¹. None is 1."""
        whitened = a if psi is None else a * psi.sqrt().unsqueeze(3)
        transposed = adjoint(whitened)
        values, left = torch.linalg.eigh(whitened @ transposed)
        columns = transposed @ left
        right = columns if psi is None else columns * psi.sqrt().unsqueeze(4)
        shares = None if channels is None else shares_of(columns, columns, channels)
        return GramFactors(values.clamp_min(0), left, right, shares)

    def divide(self, residual: Tensor, mu: Tensor, ratios: Tensor | None) -> Tensor:
        """The coefficients of w along `left`, from those of the residual."""
        if ratios is None:
            return residual * (self.values + mu).reciprocal()
        assert self.shares is not None
        return solve_sum(self.values + mu, weighted_sum(self.shares, 1 / ratios - 1), residual)


class BlockFormula(Solver):
    """x = prior + Aᵀ w, through A's own products if they are fast and A is well conditioned.

    Where A is singular, w grows as 1/μ, and Aᵀ would cancel that only to its rounding. `right` cancels it
    exactly, so it stands for A in all other cases.
    """

    exact = True

    def __init__(self, a: Matrix, blocks: Blocks) -> None:
        self._products = a.products
        self._blocks = blocks
        factors: GramFactors = blocks.decompose(GramFactors.of, blocks.measure_a(), None)
        values = factors.values
        safe = has_values(values) and bool(values.min() > _WELL_CONDITIONED * values.max())
        self._is_fast = a.has_fast_products
        # Several pictures would each take a pass over x, and `right` takes one for them all.
        self._is_direct = safe and self._is_fast and blocks.pictures == 1
        self._factors = factors._replace(right=values.new_empty(0)) if self._is_direct else factors

    def solve(self, request: Request) -> Solution:
        y, prior, _, ratios, _, need_w = request
        products, blocks, factors = self._products, self._blocks, self._factors
        if self._is_direct or (self._is_fast and y is not None):
            residual = self._coefficients(products.residual(y, prior))
        else:
            image = times(factors.right, blocks.of_x(prior), adjoint=True)
            residual = -image if y is None else self._coefficients(y) - image
        coefficients = factors.divide(residual, *weights_of(request))

        if self._is_direct:
            w = self._picture(coefficients)
            x = products.add_adjoint(prior, w) if ratios is None else prior + products.adjoint(w) / ratios
            return Solution(x, w)
        step = blocks.to_x(times(factors.right, coefficients))
        x = prior + step if ratios is None else prior + step / ratios
        return Solution(x, self._picture(coefficients) if need_w else None)

    def invert_gram(self, request: Request) -> Tensor:
        assert request.y is not None
        return self._picture(self._factors.divide(self._coefficients(request.y), *weights_of(request)))

    def _coefficients(self, r: Tensor) -> Tensor:
        return times(self._factors.left, self._blocks.of_y(r), adjoint=True)

    def _picture(self, coefficients: Tensor) -> Tensor:
        return self._blocks.to_y(times(self._factors.left, coefficients))
