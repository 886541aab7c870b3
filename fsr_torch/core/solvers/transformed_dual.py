"""Conjugate gradients on w under a transform, for any operator that acts like a blur.

With Ψ = M⁻¹ the equations are (A Ψ Aᵀ + μ) w = y − A Ψ b and x = Ψ (b + Aᵀ w). The mean of x is solved apart,
together with the part of w along e, the image of a constant. spectral.py explains why, in the same names.
"""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from fsr_torch._tensors import dot, origin, spatial
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.metrics import Diagonal
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.core.products.base import Products
from fsr_torch.core.solvers.base import Inverse, Request, Solution, Solver
from fsr_torch.core.solvers.cg import Limits, Map, conjugate_gradients

_FIRST_PASS = 1e-4
"""The relative residual at which it starts afresh from what it has found."""
_DARK = 0.01
"""A sample that sees less than this share of a constant picture is not brightened for the preconditioner."""
_LEAST_POWER = 1e-4
"""In units of μ. It keeps the preconditioner finite where A passes no constant."""


class TransformedDual(Solver):
    """The method, in whichever orthonormal bases of x and y a subclass works.

    `image` is A of the constant picture of norm 1, and `at_zero` M's eigenvalue for that picture.
    """

    def __init__(self, products: Products, image: Tensor, at_zero: Tensor) -> None:
        self._products = products
        self._at_zero = at_zero
        self._gain = dot(image, image).sqrt()
        self._e = image / self._gain.clamp_min(torch.finfo(image.dtype).tiny)
        self._gram_of_e = self._gram(self._e)

    @abstractmethod
    def _psi(self, x: Tensor) -> Tensor:
        """Ψ x without its mean, as a new tensor."""

    @abstractmethod
    def _constant_part(self, x: Tensor) -> Tensor:
        """x's inner product with the constant picture of norm 1."""

    @abstractmethod
    def _add_constant(self, x: Tensor, amount: Tensor) -> Tensor:
        """Add that many times that picture to x, in place."""

    @abstractmethod
    def _preconditioner(self, mu: Tensor) -> tuple[Map, Tensor]:
        """Something close to (A Ψ Aᵀ + μ)⁻¹, and a typical eigenvalue of M at low resolution."""

    def solve(self, request: Request) -> Solution:
        y, b, mu, _, limits, _ = request
        y = b.new_zeros(len(b), *self._e.shape[1:]) if y is None else y
        if limits.tolerance(y) >= _FIRST_PASS:
            return Solution(*self._pass(y, b, mu, limits))
        # Ψ b can dwarf x, and its rounding then spoils the right-hand side. A second pass mends that.
        x, w = self._pass(y, b, mu, limits._replace(tol=_FIRST_PASS, warn=False))
        image = self._products.apply(x)
        dx, dw = self._pass(y - image - mu * w, torch.zeros_like(x), mu, limits, y.abs() + image.abs())
        return Solution(x.add_(dx), w.add_(dw))

    def _pass(
        self, y: Tensor, b: Tensor, mu: Tensor, limits: Limits, reference: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        products, m, gain, e = self._products, self._at_zero, self._gain, self._e
        r = y - products.apply(self._psi(b))
        beta = self._constant_part(b)
        gamma = dot(e, self._gram_of_e) + mu
        rho = dot(e, r)
        determinant = m * gamma + gain * gain
        coupling = self._project(self._gram_of_e)
        inverse, typical = self._preconditioner(mu)

        # The part of w along e is eliminated. Both maps scale it by `idle`, lest rounding stall there.
        idle = gain * gain / typical + mu

        def matrix(w: Tensor) -> Tensor:
            rest = self._project(w)
            eliminated = coupling * (m * dot(coupling, rest) / determinant)
            return self._project(self._gram(rest)) + mu * rest - eliminated + e * (dot(e, w) * idle)

        def precondition(r: Tensor) -> Tensor:
            return self._project(inverse(self._project(r))) + e * (dot(e, r) / idle)

        right = self._project(r) - coupling * ((m * rho - gain * beta) / determinant)
        w = self._project(conjugate_gradients(matrix, precondition, right, spatial(right), limits, reference))
        rho = rho - dot(coupling, w)
        w += e * ((m * rho - gain * beta) / determinant)
        mean = (beta * gamma + gain * rho) / determinant
        return self._add_constant(self._psi(products.add_adjoint(b, w)), mean), w

    def _gram(self, w: Tensor) -> Tensor:
        """A Ψ Aᵀ w."""
        return self._products.apply(self._psi(self._products.adjoint(w)))

    def _project(self, w: Tensor) -> Tensor:
        """w without its part along e."""
        return w - self._e * dot(self._e, w)


class PixelDual(TransformedDual):
    """On pixels, for any such A. `inverse` is close to that of A Aᵀ + μ, without confidence."""

    def __init__(self, a: Matrix, metric: Diagonal, inverse: Inverse | None, x: Tensor) -> None:
        self._a = a
        self._inverse = inverse or (lambda r, mu, ratios: r.clone())
        self._filter = metric.multiplier(metric.inverse_gains())
        self._unit = math.prod(x.shape[2:]) ** -0.5  # the value of a constant picture of norm 1
        constant = x.new_full(x.shape, self._unit)
        image = a.products.apply(constant)
        super().__init__(a.products, image, origin(metric.values))

        # The preconditioner is that of the operator without its confidence, which is then masked.
        if isinstance(a, Weighted):
            image = a.unweighted.products.apply(constant)
        self._power = dot(image, image)
        self._low = metric.baseband(tuple(image.shape[2:]))
        # Zero padding dims the border, which the preconditioner would take for an edge.
        brightness = (image * (image.shape[2:].numel() / self._power.clamp_min(1e-30)).sqrt()).abs()
        self._brighten = torch.where(brightness > _DARK, 1 / brightness, 1)

    def _psi(self, x: Tensor) -> Tensor:
        return self._filter(x)

    def _constant_part(self, x: Tensor) -> Tensor:
        return x.sum(spatial(x), keepdim=True) * self._unit

    def _add_constant(self, x: Tensor, amount: Tensor) -> Tensor:
        return x.add_(amount * self._unit)

    def _preconditioner(self, mu: Tensor) -> tuple[Map, Tensor]:
        """Something close to (A Ψ Aᵀ + μ)⁻¹, and the mean of D².

        A passes mostly low frequencies, so A Ψ Aᵀ + μ ≈ D⁻¹ (A Aᵀ + μ·mean(D²)) D⁻¹, where D² is M at low
        resolution, capped where μ outweighs the data. The Gram matrix can invert the middle.
        """
        a = self._a
        plain_mu = mu / a.typical if isinstance(a, Weighted) else mu
        square = (1 / self._low.values + plain_mu / (self._power + _LEAST_POWER * plain_mu)).reciprocal()
        root = self._low.multiplier(square.sqrt())
        typical = square.mean(spatial(square), keepdim=True)

        def inverse(r: Tensor) -> Tensor:
            return self._brighten * root(self._inverse(root(self._brighten * r), plain_mu * typical, None))

        return a.masked(inverse, self._power / typical, mu) if isinstance(a, Weighted) else inverse, typical
