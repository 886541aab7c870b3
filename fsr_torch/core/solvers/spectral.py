"""Theorem 1 with a transform: a blur and M both wrap around, so the FFT makes everything diagonal.

With Ψ = M⁻¹ the answer is w = (A Ψ Aᵀ + μ)⁻¹ (y − A Ψ b) and x = Ψ (b + Aᵀ w). For differences Ψ is 1e8 on
constant pictures. So the mean of x is left out of Ψ. With t, the part of w along the image e of a constant,
it solves two equations of its own, in which m is M's eigenvalue there and γ = ⟨e, (A Ψ Aᵀ + μ) e⟩:

    m·mean − gain·t = β      gain·mean + γ·t = ρ
"""

import math

import torch
from torch import Tensor

from fsr_torch._tensors import fold, origin, wrap
from fsr_torch.core.fourier import power
from fsr_torch.core.geometry import Axes
from fsr_torch.core.host import solve_definite
from fsr_torch.core.matrices.metrics import Diagonal
from fsr_torch.core.solvers.base import Request, Solution, Solver


class Spectral(Solver):
    """High-resolution spectra are halves, as from `rfftn`; low-resolution ones are whole.

    With a `coupling` N, (B|1, C, C), the second equation is μ N w = y − A x: y's errors are correlated.
    """

    exact = True

    def __init__(self, stencil: Tensor, axes: Axes, metric: Diagonal, coupling: Tensor | None = None) -> None:
        self._axes = axes
        self._coupling = coupling
        self._size = [axis.size for axis in axes]
        self._dims = tuple(range(-len(axes), 0))
        self._phases = math.prod(axis.scale for axis in axes)
        self._at_zero = origin(metric.values)

        self._back = torch.fft.rfftn(fold(stencil, self._size, [axis.start for axis in axes]), dim=self._dims)
        psi = metric.inverse_gains()[..., : self._back.shape[-1]]
        self._gram = self._alias(power(self._back) * psi)
        self._psi = psi.to(self._back.dtype)  # products of one dtype are faster
        self._forth = self._back.conj_physical() * self._psi
        # The spectra are not normalised, so the gain of constants differs with the direction.
        self._gain_up = origin(self._back).real
        self._gain_down = self._gain_up / self._phases

    def solve(self, request: Request) -> Solution:
        x = torch.fft.rfftn(request.b, dim=self._dims)
        r = self._alias(x * self._forth).neg_()
        if request.y is not None:
            r += torch.fft.fftn(request.y, dim=self._dims)
        find_w = self._divide if self._coupling is None else self._solve_coupled
        w, mean = find_w(r, origin(x).real, request.mu)

        x.add_(self._spread(w)).mul_(self._psi)
        origin(x).copy_(mean)
        return Solution(
            torch.fft.irfftn(x, self._size, self._dims),
            torch.fft.irfftn(_half(w), w.shape[2:], self._dims) if request.need_w else None,
        )

    def _divide(self, r: Tensor, beta: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The spectrum of w, and the mean of x."""
        gram = self._gram + mu
        w = r * gram.reciprocal()
        m = self._at_zero
        gamma = origin(gram)
        rho = origin(r).real
        determinant = m * gamma + self._gain_up * self._gain_down
        origin(w).copy_((m * rho - self._gain_down * beta) / determinant)
        return w, (beta * gamma + self._gain_up * rho) / determinant

    def _solve_coupled(self, r: Tensor, beta: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The same, with a small system over the channels at each frequency."""
        assert self._coupling is not None
        m, up, down = self._at_zero, self._gain_up, self._gain_down
        noise = mu.flatten(1)[:, :, None] * self._coupling

        # Here the mean is in Ψ. That is harmless to w, since it only enlarges the diagonal.
        gram, right = self._gram.clone(), r.clone()
        origin(gram).add_(up * down / m)
        origin(right).sub_(down * beta / m)
        matrices = noise[:, None] + torch.diag_embed(_half(gram).flatten(2).mT)
        half = solve_definite(matrices, torch.view_as_real(_half(right).flatten(2).mT.contiguous()))
        half = torch.view_as_complex(half.contiguous()).mT.reshape(_half(r).shape)
        w = self._whole(half, r.shape[-1])

        # Each channel's mean then follows from its two equations, with the others' t moved to the right.
        t = origin(w).real
        own = noise.diagonal(dim1=1, dim2=2).reshape(-1, *t.shape[1:])
        others = (noise * t.flatten(1)[:, None]).sum(2).view(t.shape) - own * t
        gamma = origin(self._gram) + own
        return w, (beta * gamma + up * (origin(r).real - others)) / (m * gamma + up * down)

    def _alias(self, half: Tensor) -> Tensor:
        """Decimation: average the frequencies that land on each other."""
        *leading, last = self._axes
        for dim, axis in enumerate(leading, 2):
            if axis.scale > 1:
                half = half.unflatten(dim, (axis.scale, -1)).sum(dim)
        return self._whole(half, last.size).unflatten(-1, (last.scale, -1)).sum(-2) / self._phases

    def _whole(self, half: Tensor, width: int) -> Tensor:
        """The missing half of a spectrum is the conjugate at the negated frequency."""
        other = half[..., 1 : (width + 1) // 2].flip(self._dims).conj_physical()
        return torch.cat([half, other.roll((1,) * (len(self._dims) - 1), self._dims[:-1])], -1)

    def _spread(self, low: Tensor) -> Tensor:
        """Aᵀ: zero insertion, which repeats the spectrum, and then the blur."""
        factor = self._back
        low = wrap(low, -1, 0, factor.shape[-1])
        for dim in reversed(range(2, low.ndim - 1)):
            low = low.unsqueeze(dim)
            factor = factor.unflatten(dim, (self._axes[dim - 2].scale, -1))
        product = low * factor
        return product.reshape(*product.shape[:2], *self._size[:-1], -1)


def _half(spectrum: Tensor) -> Tensor:
    return spectrum[..., : spectrum.shape[-1] // 2 + 1]
