"""The closed form, with conjugate gradients in place of the Gram matrix's inverse."""

import math

import torch
from torch import Tensor

from fsr_torch._tensors import is_map
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.core.solvers.base import Inverse, Request, Solution, Solver, over_ratios
from fsr_torch.core.solvers.cg import Map, conjugate_gradients


class Dual(Solver):
    """Iterates on (A ρ⁻¹ Aᵀ + μ) w = y − A prior. `inverse` is that of A's Gram matrix without confidence."""

    def __init__(self, a: Matrix, inverse: Inverse | None, x: Tensor) -> None:
        self._shape = tuple(x.shape[1:])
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
        a = self._a
        level: Tensor | float = 1  # of 1/ρ
        inverse = self._inverse
        if ratios is not None:
            level = (1 / ratios).mean(a.coupled(ratios), keepdim=True)
        if inverse is not None and ratios is not None and is_map(ratios):
            inverse = self._for_map(inverse, mu, ratios, level)
        if not isinstance(a, Weighted):
            return torch.clone if inverse is None else lambda r: inverse(r, mu, ratios)

        assert self._diagonal is not None
        diagonal, plain_mu = self._diagonal * level, mu / a.typical
        if inverse is None:
            return a.masked(lambda r: r / (diagonal + plain_mu), diagonal, mu)
        return a.masked(lambda r: inverse(r, plain_mu, ratios), diagonal, mu)

    def _for_map(self, inverse: Inverse, mu: Tensor, ratios: Tensor, level: Tensor | float) -> Inverse:
        """The inverse for the map's mean. Under a blur, each sample is also scaled for the pixels it sees."""
        a = self._a
        scale: Tensor | float = 1
        if a.is_blur:
            shape = (max(a.batch, len(ratios)), *self._shape)
            seen = a.products.apply(ratios.new_ones(shape)).abs()
            local = a.products.apply((1 / ratios).expand(shape)).abs().maximum(seen)  # since ρ ≤ 1
            power = seen * (seen.shape[2:].numel() / math.prod(shape[2:]))
            scale = ((power * seen * level + mu) / (power * local + mu)).sqrt()
        return lambda r, mu, _: inverse(scale * r, mu / level, None) * (scale / level)
