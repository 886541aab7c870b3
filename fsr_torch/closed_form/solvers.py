"""Ways to solve M x − Aᵀ w = b and A x + μ w = y when there is a transform.

With Ψ = M⁻¹ the answer is w = (A Ψ Aᵀ + μ)⁻¹ (y − A Ψ b) and x = Ψ (b + Aᵀ w). For differences Ψ is 1e8 on
constant pictures. So the mean of x is left out of Ψ. With t, the part of w along the image e of a constant,
it solves two equations of its own, in which m is M's eigenvalue there and γ = ⟨e, (A Ψ Aᵀ + μ) e⟩:

    m·mean − gain·t = β      gain·mean + γ·t = ρ
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fsr_torch._tensors import Size, dot, spatial
from fsr_torch.closed_form.autograd import Solver
from fsr_torch.operators.routes.base import Route
from fsr_torch.operators.routes.cg import CG
from fsr_torch.operators.routes.fourier import Fourier
from fsr_torch.operators.routes.grams import power
from fsr_torch.transforms.metric import Metric, origin

_FIRST_PASS = 1e-4
"""The relative residual at which `Dual` starts afresh from what it has found."""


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
    """Conjugate gradients on the low-resolution w, for any operator that acts like a blur."""

    def __init__(self, route: Route, metric: Metric, shape: Size) -> None:
        self._route, self._at_zero = route, metric.at_zero
        self._psi = metric.multiplier(metric.inverse_gains())
        self._unit = math.prod(shape[2:]) ** -0.5  # the value of a constant picture of norm 1
        image = route.apply(metric.values.new_full(shape, self._unit))
        self._gain = dot(image, image).sqrt()
        self._e = image / self._gain.clamp_min(torch.finfo(image.dtype).tiny)
        self._k = self._gram(self._e)
        self._low = metric.baseband(tuple(image.shape[2:]))
        # Zero padding dims the border, which the preconditioner would take for an edge.
        brightness = (self._e * image.shape[2:].numel() ** 0.5).abs()
        self._even = torch.where(brightness > 0.01, 1 / brightness, 1)

    def __call__(self, y: Tensor, b: Tensor, mu: Tensor, cg: CG, need_w: bool) -> tuple[Tensor, Tensor]:
        if cg.tolerance(y) >= _FIRST_PASS:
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
        k = self._project(self._k)

        # A passes mostly low frequencies, so A Ψ Aᵀ + μ ≈ D⁻¹ (A Aᵀ + μ·mean(D²)) D⁻¹, where D² is M at low
        # resolution, capped where μ outweighs the data. The route can invert the middle.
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
            z = self._even * root(route.precondition(z, mu * typical))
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


class Unwrapped:
    """Open gradients under an operator that wraps around, where `Dual` would need hundreds of iterations.

    They are circular gradients whose targets u across the border are free, so that u = W x, the jumps of x.
    """

    def __init__(self, circular: Solver) -> None:
        self._circular = circular

    def __call__(
        self, y: Tensor, b: Tensor, mu: Tensor, cg: CG, need_w: bool
    ) -> tuple[Tensor, Tensor | None]:
        dims = spatial(b)
        areas = [b.shape[2:].numel() // n for n in b.shape[2:]]

        def jumps(y: Tensor, b: Tensor) -> Tensor:
            x, _ = self._circular(y, b, mu, cg, False)
            return torch.cat([(x.select(dim, 0) - x.select(dim, -1)).flatten(2) for dim in dims], 2)

        def spread(u: Tensor) -> Tensor:
            out = b.new_zeros(b.shape)
            for dim, face in zip(dims, u.split(areas, 2), strict=True):
                first, last = out.select(dim, 0), out.select(dim, -1)
                first += face.view_as(first)
                last -= face.view_as(last)
            return out

        right = jumps(y, b)
        u = cg(lambda u: u - jumps(torch.zeros_like(y), spread(u)), torch.clone, right, (2,))
        return self._circular(y, b + spread(u), mu, cg, need_w)


class Primal:
    """Conjugate gradients on (AᵀA + μ M) x = Aᵀ y + μ b: slower, but it asks nothing of A."""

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

        def matrix(x: Tensor) -> Tensor:
            return route.adjoint(route.apply(x) / mu) + self._m(x)

        # The data term is 1/μ times the other, which only a second pass then resolves.
        x = torch.zeros_like(b)
        tol = min(cg.tolerance(b) ** 0.6, 1e-3)
        for _ in range(2):
            right = route.adjoint((y - route.apply(x)) / mu) + b - self._m(x)
            x += replace(cg, tol=tol)(matrix, precondition, right, route.coupled(b))
        return x, (y - route.apply(x)) / mu if need_w else None
