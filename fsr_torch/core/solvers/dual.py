"""Ways to solve M x − Aᵀ w = b and A x + μ w = y when there is a transform.

Each treats the mean of x apart, as spectral.py explains.
"""

import math

import torch
from torch import Tensor

from fsr_torch._tensors import dot, spatial
from fsr_torch.core.matrices.blur import Matrix
from fsr_torch.core.matrices.metric import Metric
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.core.solvers.cg import Limits, conjugate_gradients
from fsr_torch.core.solvers.formula import Solution, Solver

_FIRST_PASS = 1e-4
"""The relative residual at which `Dual` starts afresh from what it has found."""


class Dual:
    """Conjugate gradients on the low-resolution w, for any operator that acts like a blur."""

    def __init__(self, a: Matrix, metric: Metric, x: Tensor) -> None:
        self._a, self._at_zero, shape = a, metric.at_zero, x.shape
        self._psi = metric.multiplier(metric.inverse_gains())
        self._unit = math.prod(shape[2:]) ** -0.5  # the value of a constant picture of norm 1
        image = a.products.apply(metric.values.new_full(shape, self._unit))
        self._gain = dot(image, image).sqrt()
        self._e = image / self._gain.clamp_min(torch.finfo(image.dtype).tiny)
        self._k = self._gram(self._e)
        # The preconditioner is that of the operator without its confidence, which is then masked.
        self._plain = a.unweighted if isinstance(a, Weighted) else a
        image = (
            image
            if self._plain is a
            else self._plain.products.apply(metric.values.new_full(shape, self._unit))
        )
        self._power = dot(image, image)
        self._low = metric.baseband(tuple(image.shape[2:]))
        # Zero padding dims the border, which the preconditioner would take for an edge.
        brightness = (image * (image.shape[2:].numel() / self._power.clamp_min(1e-30)).sqrt()).abs()
        self._even = torch.where(brightness > 0.01, 1 / brightness, 1)

    def __call__(self, y: Tensor | None, b: Tensor, mu: Tensor, limits: Limits, need_w: bool) -> Solution:
        y = torch.zeros_like(self._e) if y is None else y
        if limits.tolerance(y) >= _FIRST_PASS:
            return self._solve(y, b, mu, limits)
        # Ψ b can dwarf x, and its rounding then spoils the right-hand side. A second pass mends that.
        x, w = self._solve(y, b, mu, limits._replace(tol=_FIRST_PASS, warn=False))
        image = self._a.products.apply(x)
        dx, dw = self._solve(y - image - mu * w, torch.zeros_like(x), mu, limits, y.abs() + image.abs())
        return x.add_(dx), w.add_(dw)

    def _solve(
        self, y: Tensor, b: Tensor, mu: Tensor, limits: Limits, reference: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        products, m, gain, e = self._a.products, self._at_zero, self._gain, self._e
        r = y - products.apply(self._psi(b))
        gamma, beta, rho = dot(e, self._k) + mu, b.sum(spatial(b), keepdim=True) * self._unit, dot(e, r)
        determinant = m * gamma + gain * gain
        k = self._project(self._k)

        # A passes mostly low frequencies, so A Ψ Aᵀ + μ ≈ D⁻¹ (A Aᵀ + μ·mean(D²)) D⁻¹, where D² is M at low
        # resolution, capped where μ outweighs the data. The Gram matrix can invert the middle.
        plain_mu = mu / self._a.typical if isinstance(self._a, Weighted) else mu
        square = (1 / self._low.values + plain_mu / (self._power + 1e-4 * plain_mu)).reciprocal()
        root, typical = self._low.multiplier(square.sqrt()), square.mean(spatial(square), keepdim=True)
        idle = gain * gain / typical + mu

        def inverse(r: Tensor) -> Tensor:
            return self._even * root(self._plain.gram.invert(root(self._even * r), plain_mu * typical))

        masked = (
            self._a.masked(inverse, self._power / typical, mu) if isinstance(self._a, Weighted) else inverse
        )

        # The part of w along e is eliminated. Both maps scale it by `idle`, lest rounding stall there.
        def matrix(w: Tensor) -> Tensor:
            rest = self._project(w)
            image = self._project(self._gram(rest)) + mu * rest - k * (m * dot(k, rest) / determinant)
            return image + e * (dot(e, w) * idle)

        def precondition(r: Tensor) -> Tensor:
            return self._project(masked(self._project(r))) + e * (dot(e, r) / idle)

        right = self._project(r) - k * ((m * rho - gain * beta) / determinant)
        w = self._project(conjugate_gradients(matrix, precondition, right, spatial(right), limits, reference))
        rho = rho - dot(k, w)
        w += e * ((m * rho - gain * beta) / determinant)
        mean = (beta * gamma + gain * rho) / determinant * self._unit
        return self._psi(products.add_adjoint(b, w)).add_(mean), w

    def _gram(self, w: Tensor) -> Tensor:
        return self._a.products.apply(self._psi(self._a.products.adjoint(w)))

    def _project(self, w: Tensor) -> Tensor:
        return w - self._e * dot(self._e, w)


class Unwrapped:
    """Open gradients under an operator that wraps around, where `Dual` would need hundreds of iterations.

    They are circular gradients whose targets u across the border are free, so that u = W x, the jumps of x.
    """

    def __init__(self, circular: Solver) -> None:
        self._circular = circular

    def __call__(self, y: Tensor | None, b: Tensor, mu: Tensor, limits: Limits, need_w: bool) -> Solution:
        dims = spatial(b)
        areas = [b.shape[2:].numel() // n for n in b.shape[2:]]

        def jumps(y: Tensor | None, b: Tensor) -> Tensor:
            x, _ = self._circular(y, b, mu, limits, False)
            return torch.cat([(x.select(dim, 0) - x.select(dim, -1)).flatten(2) for dim in dims], 2)

        def spread(u: Tensor) -> Tensor:
            out = b.new_zeros(b.shape)
            for dim, face in zip(dims, u.split(areas, 2), strict=True):
                first, last = out.select(dim, 0), out.select(dim, -1)
                first += face.view_as(first)
                last -= face.view_as(last)
            return out

        right = jumps(y, b)
        u = conjugate_gradients(lambda u: u - jumps(None, spread(u)), torch.clone, right, (2,), limits)
        return self._circular(y, b + spread(u), mu, limits, need_w)
