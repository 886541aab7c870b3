"""Conjugate gradients on x, for operators whose Gram matrix is singular or has no known structure."""

import torch
from torch import Tensor

from fsr_torch._tensors import Size, is_map, spatial
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.metrics import Diagonal, Metric
from fsr_torch.core.matrices.operator_metric import MappedMetric, OperatorMetric
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.core.products.channels import mix
from fsr_torch.core.solvers.base import Inverse, Request, Solution, Solver, times_ratios
from fsr_torch.core.solvers.cg import conjugate_gradients

_PASSES = 2
"""The data term is 1/μ times the other, which only a second pass then resolves."""
_SHARE_OF_DIGITS, _ROUGHEST = 0.6, 1e-3
"""The tolerance of one pass: this power of the whole one's, and at most that."""


class Primal(Solver):
    """Iterates on (AᵀA/μ + ρ M) x = Aᵀ y/μ + ρ b. `inverse` is close to that matrix's, without confidence."""

    def __init__(self, a: Matrix, metric: Metric | None, inverse: Inverse | None, x: Tensor) -> None:
        self._a = a
        self._metric = metric
        self._inverse = inverse or _flat_inverse(a, metric, x)
        self._joint = a.mixes_channels or (metric is not None and metric.mixes_channels)
        self._confidence: Tensor | float = 1
        if isinstance(a, Weighted) and inverse is not None:
            self._confidence = a.root.square().mean(self._dims(x), keepdim=True).clamp_min(1e-12)

    def _dims(self, x: Tensor) -> Size:
        """The axes that one linear system spans."""
        return (1, *spatial(x)) if self._joint else spatial(x)

    def solve(self, request: Request) -> Solution:
        y, b, mu, ratios, limits, need_w = request
        products, metric = self._a.products, self._metric
        dims = self._dims(b)
        # The preconditioner knows only the mean of a map.
        level: Tensor | float = 1 if metric is None else metric.level
        known = ratios
        if ratios is not None and is_map(ratios):
            level = ratios.mean(dims, keepdim=True)
            known = None
        plain_mu = mu * level / self._confidence

        def penalised(x: Tensor) -> Tensor:
            return times_ratios(x if metric is None else metric.multiply(x), ratios)

        def matrix(x: Tensor) -> Tensor:
            return products.adjoint(products.apply(x) / mu) + penalised(x)

        x = b.clone() if metric is None else torch.zeros_like(b)
        limits = limits._replace(tol=min(limits.tolerance(b) ** _SHARE_OF_DIGITS, _ROUGHEST))
        for _ in range(_PASSES):
            right = products.adjoint(products.residual(y, x) / mu) + times_ratios(b, ratios) - penalised(x)
            x += conjugate_gradients(matrix, lambda r: self._inverse(r, plain_mu, known), right, dims, limits)
        return Solution(x, products.residual(y, x) / mu if need_w else None)


def _flat_inverse(a: Matrix, metric: Metric | None, x: Tensor) -> Inverse:
    """As if AᵀA were a multiple of the identity."""
    if isinstance(metric, MappedMetric):
        return _flat_inverse(a, metric.plain, x)
    if isinstance(metric, OperatorMetric) and metric.separated is not None:
        basis, diagonal = metric.separated.diagonalised(x)
        in_basis = _flat_inverse(a, diagonal, x)
        return lambda r, mu, ratios: mix(basis, in_basis(mix(basis.mT, r), mu, None))
    if not isinstance(metric, Diagonal):
        return lambda r, mu, ratios: r.clone()
    gain = a.products.apply(torch.ones_like(x)).square().sum() / x.numel()

    def inverse(r: Tensor, mu: Tensor, ratios: Tensor | None) -> Tensor:
        values = times_ratios(metric.values, ratios) + gain / mu.mean(1, keepdim=True)
        return metric.multiplier(values.reciprocal())(r)

    return inverse
