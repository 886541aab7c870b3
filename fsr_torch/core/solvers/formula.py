"""The closed form."""

from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.solvers.base import Request, Solution, Solver


class Formula(Solver):
    """x = prior + Aᵀ w, with w = (A Aᵀ + μ)⁻¹ (y − A prior), for a Gram matrix with an exact inverse."""

    exact = True

    def __init__(self, a: Matrix) -> None:
        self._products = a.products
        self._gram = a.gram
        self.native = a.gram.closed_form

    def solve(self, request: Request) -> Solution:
        y, prior, mu, _, _, need_w = request
        if self.native is not None:
            return Solution(*self.native(y, prior, mu, need_w))
        w = self._gram.invert(self._products.residual_for_gram(y, prior), mu)
        x = self._products.add_adjoint(prior, w)
        return Solution(x, self._products.samples(w) if need_w else None)
