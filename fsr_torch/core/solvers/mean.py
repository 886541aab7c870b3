"""The mean of x, which is solved apart wherever Ψ = M⁻¹ is used: for differences, Ψ is 1e8 on a constant.

Ψ then leaves the constant picture out. Let m be M's eigenvalue for that picture, and gain·e its image
under A, where e has norm 1. With t, the part of w along e, the mean solves two equations of its own:

    m·mean − gain·t = β      gain·mean + γ·t = ρ

β is the part of b along the constant, ρ that of the residual along e, and γ = ⟨e, (A Ψ Aᵀ + μ) e⟩.
"""

import torch
from torch import Tensor

from fsr_torch.core.solvers.cg import Limits, conjugate_gradients
from fsr_torch.support.tensors import Map, dot, spatial


def solve_mean(m: Tensor, gain: Tensor, gamma: Tensor, beta: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and t."""
    determinant = m * gamma + gain * gain
    return (beta * gamma + gain * rho) / determinant, (m * rho - gain * beta) / determinant


class MeanElimination:
    """Conjugate gradients on the rest of w, where e is no eigenvector of A Ψ Aᵀ.

    `gram` is A Ψ Aᵀ, `image` is A of the constant picture of norm 1, and `m` is M's eigenvalue for that.
    """

    def __init__(self, gram: Map, image: Tensor, m: Tensor) -> None:
        self._gram = gram
        self._m = m
        self._gain = dot(image, image).sqrt()
        self._e = image / self._gain.clamp_min(torch.finfo(image.dtype).tiny)
        gram_of_e = gram(self._e)
        self._along_e = dot(self._e, gram_of_e)
        self._coupling = self._project(gram_of_e)

    def solve(
        self,
        r: Tensor,
        beta: Tensor,
        mu: Tensor,
        precondition: Map,
        typical: Tensor | float,
        limits: Limits,
        reference: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """w and the mean, for the residual r = y − A Ψ b. `typical` is a typical eigenvalue of M."""
        m, gain, e, coupling = self._m, self._gain, self._e, self._coupling
        gamma = self._along_e + mu
        rho = dot(e, r)
        t_for_rho = m / (m * gamma + gain * gain)
        # Both maps only scale the part along e, by a typical eigenvalue, lest rounding stall there.
        idle = gain * gain / typical + mu

        def matrix(w: Tensor) -> Tensor:
            rest = self._project(w)
            eliminated = coupling * (t_for_rho * dot(coupling, rest))
            return self._project(self._gram(rest)) + mu * rest - eliminated + e * (dot(e, w) * idle)

        def inverse(r: Tensor) -> Tensor:
            return self._project(precondition(self._project(r))) + e * (dot(e, r) / idle)

        right = self._project(r) - coupling * solve_mean(m, gain, gamma, beta, rho)[1]
        w = self._project(conjugate_gradients(matrix, inverse, right, spatial(right), limits, reference))
        mean, t = solve_mean(m, gain, gamma, beta, rho - dot(coupling, w))
        return w.addcmul_(e, t), mean

    def _project(self, w: Tensor) -> Tensor:
        """w without its part along e."""
        return w - self._e * dot(self._e, w)
