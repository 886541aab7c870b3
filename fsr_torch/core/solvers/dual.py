"""The closed form, with conjugate gradients in place of the Gram matrix's inverse."""

import torch
from torch import Tensor

from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.core.solvers.base import Inverse, Request, Solution, Solver, over_ratios
from fsr_torch.core.solvers.cg import Map, conjugate_gradients


class Dual(Solver):
    """Iterates on (A ρ⁻¹ Aᵀ + μ) w = y − A prior. `inverse` is that of A's Gram matrix without confidence."""

    def __init__(self, a: Matrix, inverse: Inverse | None) -> None:
        self._a = a
        self._inverse = inverse
        self._diagonal = a.gram_diagonal() if isinstance(a, Weighted) else None

    def solve(self, request: Request) -> Solution:
        y, prior, mu, ratios, limits, _ = request
        products, gram = self._a.products, self._a.gram

        def matrix(w: Tensor) -> Tensor:
            if ratios is None:
                return gram.multiply(w, mu)
            return torch.addcmul(products.apply(products.adjoint(w) / ratios), w, mu)

        r = products.residual(y, prior)
        w = conjugate_gradients(matrix, self._preconditioner(mu, ratios), r, self._a.coupled(r), limits)
        if ratios is None:
            return Solution(products.add_adjoint(prior, w), w)
        return Solution(prior + over_ratios(products.adjoint(w), ratios), w)

    def _preconditioner(self, mu: Tensor, ratios: Tensor | None) -> Map:
        a, inverse = self._a, self._inverse
        if not isinstance(a, Weighted):
            return torch.clone if inverse is None else lambda r: inverse(r, mu, ratios)
        assert self._diagonal is not None
        diagonal = self._diagonal if ratios is None else self._diagonal * (1 / ratios).mean(1, keepdim=True)
        plain_mu = mu / a.typical
        if inverse is None:
            return a.masked(lambda r: r / (diagonal + plain_mu), diagonal, mu)
        return a.masked(lambda r: inverse(r, plain_mu, ratios), diagonal, mu)
