"""Three ways to solve M x − Aᵀ w = b and A x + μ w = y when there is a transform.

With Ψ = M⁻¹ the answer is w = (A Ψ Aᵀ + μ)⁻¹ (y − A Ψ b) and x = Ψ (b + Aᵀ w). For differences Ψ is 1e8 on
constant pictures. So the mean of x is left out of Ψ, and found with its partner in w from a 2×2 system.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fsr_torch._tensors import Size, dot, spatial
from fsr_torch.operators.routes.base import Route
from fsr_torch.operators.routes.cg import CG
from fsr_torch.operators.routes.fourier import Fourier
from fsr_torch.operators.routes.grams import power
from fsr_torch.transforms.metric import Metric, origin

_FIRST_PASS = 1e-4


class Spectral:
    """Theorem 1: A and M both wrap around, so the FFT makes everything diagonal."""

    def __init__(self, route: Fourier, metric: Metric) -> None:
        self._route, self._at_zero = route, metric.at_zero
        psi = metric.inverse_gains()[..., : route.spectrum.shape[-1]]
        self._gram = route.alias(power(route.spectrum) * psi)
        self._psi = psi.to(route.spectrum.dtype)  # products of one dtype are faster
        self._forth = route.spectrum * self._psi

    def __call__(
        self, y: Tensor, b: Tensor, mu: Tensor, cg: CG, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        route, m = self._route, self._at_zero
        x = torch.fft.rfftn(b, dim=route.dims)
        r = torch.fft.fftn(y, dim=route.dims).sub_(route.alias(x * self._forth))
        gram = self._gram + mu
        w = r * gram.reciprocal()

        up, gamma, beta, rho = origin(route.spectrum).real, origin(gram), origin(x).real, origin(r).real
        down = up / math.prod(axis.scale for axis in route.axes)
        determinant = m * gamma + up * down
        mean = (beta * gamma + up * rho) / determinant
        origin(w).copy_((m * rho - down * beta) / determinant)

        x.add_(route.spread(w, route.adjoint_spectrum)).mul_(self._psi)
        origin(x).copy_(mean)
        return torch.fft.irfftn(x, route.size, route.dims), route.to_space(w) if need_w else None


class Dual:
    """Conjugate gradients on the low-resolution w, for any operator that keeps its planes apart."""

    def __init__(self, route: Route, metric: Metric, shape: Size) -> None:
        self._route, self._at_zero = route, metric.at_zero
        self._psi = metric.multiplier(metric.inverse_gains())
        self._unit = math.prod(shape[2:]) ** -0.5  # the value of a constant picture of norm 1
        image = route.apply(metric.values.new_full(shape, self._unit))
        self._gain = dot(image, image).sqrt()
        self._e = image / self._gain.clamp_min(torch.finfo(image.dtype).tiny)
        self._k = self._gram(self._e)

        # A passes mostly low frequencies, so A Ψ Aᵀ + μ ≈ D⁻¹ (A Aᵀ + μ·typical) D⁻¹ with D² = M at low
        # resolution. The route can invert the middle.
        low = metric.baseband(tuple(image.shape[2:]))
        self._root = low.multiplier(low.values.sqrt())
        self._typical = low.values.mean()

    def __call__(self, y: Tensor, b: Tensor, mu: Tensor, cg: CG, need_w: bool) -> tuple[Tensor, Tensor]:
        if cg.tol is not None and cg.tol >= _FIRST_PASS:
            return self._solve(y, b, mu, cg)
        # Ψ b can dwarf x, and its rounding then spoils the right-hand side. A second pass mends that.
        x, w = self._solve(y, b, mu, replace(cg, tol=_FIRST_PASS, warn=False))
        image = self._route.apply(x)
        dx, dw = self._solve(y - image - mu * w, torch.zeros_like(x), mu, cg, y.abs() + image.abs())
        return x.add_(dx), w.add_(dw)

    def _solve(
        self, y: Tensor, b: Tensor, mu: Tensor, cg: CG, reference: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        route, m, gain, e = self._route, self._at_zero, self._gain, self._e
        r = y - route.apply(self._psi(b))
        gamma, beta, rho = dot(e, self._k) + mu, b.sum(spatial(b), keepdim=True) * self._unit, dot(e, r)
        determinant = m * gamma + gain * gain
        k, idle = self._project(self._k), gain * gain / self._typical + mu

        # The part of w along e is eliminated. Both maps scale it by `idle`, lest rounding stall there.
        def matrix(w: Tensor) -> Tensor:
            rest = self._project(w)
            image = self._project(self._gram(rest)) + mu * rest - k * (m * dot(k, rest) / determinant)
            return image + e * (dot(e, w) * idle)

        def precondition(r: Tensor) -> Tensor:
            z = self._root(route.precondition(self._root(self._project(r)), mu * self._typical))
            return self._project(z) + e * (dot(e, r) / idle)

        right = self._project(r) - k * ((m * rho - gain * beta) / determinant)
        w = self._project(cg(matrix, precondition, right, spatial(right), reference))
        rho = rho - dot(k, w)
        w += e * ((m * rho - gain * beta) / determinant)
        mean = (beta * gamma + gain * rho) / determinant * self._unit
        return self._psi(route.add_adjoint(b, w, None)).add_(mean), w

    def _gram(self, w: Tensor) -> Tensor:
        return self._route.apply(self._psi(self._route.adjoint(w)))

    def _project(self, w: Tensor) -> Tensor:
        return w - self._e * dot(self._e, w)


class Primal:
    """Conjugate gradients on (AᵀA + μ M) x = Aᵀ y + μ b: slower and less exact, but it asks nothing of A."""

    def __init__(self, route: Route, metric: Metric, shape: Size) -> None:
        self._route, self._metric, self._m = route, metric, metric.multiplier(metric.values)
        ones = metric.values.new_ones(shape)
        self._gain = route.apply(ones).square().sum() / ones.numel()

    def __call__(
        self, y: Tensor, b: Tensor, mu: Tensor, cg: CG, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        route, metric = self._route, self._metric
        shift = self._gain / mu.flatten(1).mean(1).view(-1, *(1,) * (b.ndim - 1))
        precondition = metric.multiplier((metric.values + shift).reciprocal())
        right = route.adjoint(y / mu) + b
        x = cg(
            lambda x: route.adjoint(route.apply(x) / mu) + self._m(x), precondition, right, route.coupled(b)
        )
        return x, (y - route.apply(x)) / mu if need_w else None
