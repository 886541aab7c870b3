"""Ways to solve M x − Aᵀ w = b and A x + μ w = y when there is a transform.

Each treats the mean of x apart, as spectral.py explains.
"""

import math

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch._tensors import dot, spatial
from fsr_torch.core.cg import Limits, conjugate_gradients
from fsr_torch.core.formula import Solution, Solver
from fsr_torch.core.matrices import Matrix
from fsr_torch.core.metric import Differences, Metric
from fsr_torch.core.spectral import Spectral

_FIRST_PASS = 1e-4
"""The relative residual at which `Dual` starts afresh from what it has found."""


def transformed_solver(a: Matrix, metric: Metric, x: Tensor) -> Solver:
    """For pictures like x."""
    if metric.periodic and a.periodic is not None:
        return Spectral(*a.periodic, metric)
    if a.mixes_channels and not _acts_like_a_blur(a, x):
        return Primal(a, metric, x)
    if a.wraps and not metric.periodic:
        return Unwrapped(transformed_solver(a, Differences(True).metric(x), x))
    return Dual(a, metric, x)


def _acts_like_a_blur(a: Matrix, x: Tensor) -> bool:
    """Whether A maps each plane to one of its own that is no larger, and masks no sample."""
    image = a.products.apply(x.new_ones(x.shape))
    if image.ndim != x.ndim or image.shape[:2] != x.shape[:2] or not has_values(x):
        return False
    if any(m > n for m, n in zip(image.shape, x.shape, strict=True)) or not image.all():
        return False
    # Such a map commutes with scaling the channels, and powers of two scale without rounding.
    v = torch.arange(x.numel(), device=x.device).to(x).square().sin().view(x.shape)
    weights = 2.0 ** (torch.arange(x.shape[1], device=x.device).to(x) % 16).view(-1, *(1,) * (x.ndim - 2))
    return torch.equal(a.products.apply(v * weights), a.products.apply(v) * weights)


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
        self._low = metric.baseband(tuple(image.shape[2:]))
        # Zero padding dims the border, which the preconditioner would take for an edge.
        brightness = (self._e * image.shape[2:].numel() ** 0.5).abs()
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
        square = (1 / self._low.values + mu / (gain * gain + 1e-4 * mu)).reciprocal()
        root, typical = self._low.multiplier(square.sqrt()), square.mean(spatial(square), keepdim=True)
        idle = gain * gain / typical + mu

        # The part of w along e is eliminated. Both maps scale it by `idle`, lest rounding stall there.
        def matrix(w: Tensor) -> Tensor:
            rest = self._project(w)
            image = self._project(self._gram(rest)) + mu * rest - k * (m * dot(k, rest) / determinant)
            return image + e * (dot(e, w) * idle)

        def precondition(r: Tensor) -> Tensor:
            z = root(self._even * self._project(r))
            z = self._even * root(self._a.gram.invert(z, mu * typical))
            return self._project(z) + e * (dot(e, r) / idle)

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


class Primal:
    """Conjugate gradients on (AᵀA + μ M) x = Aᵀ y + μ b: slower, but it asks nothing of A."""

    def __init__(self, a: Matrix, metric: Metric, x: Tensor) -> None:
        self._a, self._metric, self._m = a, metric, metric.multiplier(metric.values)
        ones = metric.values.new_ones(x.shape)
        self._gain = a.products.apply(ones).square().sum() / ones.numel()

    def __call__(self, y: Tensor | None, b: Tensor, mu: Tensor, limits: Limits, need_w: bool) -> Solution:
        products, metric = self._a.products, self._metric
        shift = self._gain / mu.flatten(1).mean(1).view(-1, *(1,) * (b.ndim - 1))
        precondition = metric.multiplier((metric.values + shift).reciprocal())

        def matrix(x: Tensor) -> Tensor:
            return products.adjoint(products.apply(x) / mu) + self._m(x)

        # The data term is 1/μ times the other, which only a second pass then resolves.
        x = torch.zeros_like(b)
        tol = min(limits.tolerance(b) ** 0.6, 1e-3)
        for _ in range(2):
            right = products.adjoint(products.residual(y, x) / mu) + b - self._m(x)
            x += conjugate_gradients(
                matrix, precondition, right, self._a.coupled(b), limits._replace(tol=tol)
            )
        return x, products.residual(y, x) / mu if need_w else None
