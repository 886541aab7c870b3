"""The solve at high resolution, for operators whose Gram matrix is singular or has no known structure."""

import torch
from torch import Tensor

from fsr_torch.core.matrices.blur import Inverse, Matrix
from fsr_torch.core.matrices.metric import Metric
from fsr_torch.core.solvers.cg import Limits, conjugate_gradients
from fsr_torch.core.solvers.formula import Solution


class Primal:
    """Conjugate gradients on (AᵀA/μ + M) x = Aᵀ y/μ + b. No metric is M = I."""

    def __init__(self, a: Matrix, metric: Metric | None, x: Tensor) -> None:
        self._a, self._m = a, None if metric is None else metric.multiplier(metric.values)
        self._inverse = a.normal_inverse(metric, x) or _flat_inverse(a, metric, x)

    def __call__(self, y: Tensor | None, b: Tensor, mu: Tensor, limits: Limits, need_w: bool) -> Solution:
        products, m, dims = self._a.products, self._m or torch.clone, self._a.coupled(b)

        def matrix(x: Tensor) -> Tensor:
            return products.adjoint(products.apply(x) / mu) + m(x)

        # The data term is 1/μ times the other, which only a second pass then resolves.
        x = b.clone() if self._m is None else torch.zeros_like(b)
        limits = limits._replace(tol=min(limits.tolerance(b) ** 0.6, 1e-3))
        for _ in range(2):
            right = products.adjoint(products.residual(y, x) / mu) + b - m(x)
            x += conjugate_gradients(matrix, lambda r: self._inverse(r, mu), right, dims, limits)
        return x, products.residual(y, x) / mu if need_w else None


def _flat_inverse(a: Matrix, metric: Metric | None, x: Tensor) -> Inverse:
    """As if AᵀA were a multiple of the identity."""
    assert metric is not None
    gain = a.products.apply(torch.ones_like(x)).square().sum() / x.numel()

    def inverse(r: Tensor, mu: Tensor) -> Tensor:
        shift = gain / mu.flatten(1).mean(1).view(-1, *(1,) * (r.ndim - 1))
        return metric.multiplier((metric.values + shift).reciprocal())(r)

    return inverse
