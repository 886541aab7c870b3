"""Theorem 1 with a transform: A and M both wrap around, so the FFT makes everything diagonal.

With Ψ = M⁻¹ the answer is w = (A Ψ Aᵀ + μ)⁻¹ (y − A Ψ b) and x = Ψ (b + Aᵀ w). For differences Ψ is 1e8 on
constant pictures. So the mean of x is left out of Ψ. With t, the part of w along the image e of a constant,
it solves two equations of its own, in which m is M's eigenvalue there and γ = ⟨e, (A Ψ Aᵀ + μ) e⟩:

    m·mean − gain·t = β      gain·mean + γ·t = ρ
"""

import math

import torch
from torch import Tensor

from fsr_torch._tensors import fold, wrap
from fsr_torch.core.fourier import power
from fsr_torch.core.geometry import Axes
from fsr_torch.core.matrices.metric import Metric, origin
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.core.solvers.formula import Solution


class Spectral:
    """High-resolution spectra are halves, as from `rfftn`; low-resolution ones are whole."""

    def __init__(self, stencil: Tensor, axes: Axes, metric: Metric) -> None:
        self._axes, self._at_zero = axes, metric.at_zero
        self._size, self._dims = [axis.size for axis in axes], tuple(range(-len(axes), 0))
        self._back = torch.fft.rfftn(fold(stencil, self._size, [axis.start for axis in axes]), dim=self._dims)
        psi = metric.inverse_gains()[..., : self._back.shape[-1]]
        self._gram = self._alias(power(self._back) * psi)
        self._psi = psi.to(self._back.dtype)  # products of one dtype are faster
        self._forth = self._back.conj_physical() * self._psi

    def __call__(self, y: Tensor | None, b: Tensor, mu: Tensor, limits: Limits, need_w: bool) -> Solution:
        m, dims = self._at_zero, self._dims
        x = torch.fft.rfftn(b, dim=dims)
        r = self._alias(x * self._forth).neg_()
        r = r if y is None else r.add_(torch.fft.fftn(y, dim=dims))
        gram = self._gram + mu
        w = r * gram.reciprocal()

        up, gamma, beta, rho = origin(self._back).real, origin(gram), origin(x).real, origin(r).real
        down = up / math.prod(axis.scale for axis in self._axes)
        determinant = m * gamma + up * down
        mean = (beta * gamma + up * rho) / determinant
        origin(w).copy_((m * rho - down * beta) / determinant)

        x.add_(self._spread(w)).mul_(self._psi)
        origin(x).copy_(mean)
        samples = torch.fft.irfftn(w[..., : w.shape[-1] // 2 + 1], w.shape[2:], dims) if need_w else None
        return torch.fft.irfftn(x, self._size, dims), samples

    def _alias(self, half: Tensor) -> Tensor:
        """Decimation: average the frequencies that land on each other."""
        *leading, last = self._axes
        for dim, axis in enumerate(leading, 2):
            if axis.scale > 1:
                half = half.unflatten(dim, (axis.scale, -1)).sum(dim)
        # The missing half is the conjugate at the negated frequency.
        other = half[..., 1 : (last.size + 1) // 2].flip(self._dims).conj_physical()
        whole = torch.cat([half, other.roll((1,) * len(leading), self._dims[:-1])], -1)
        return whole.unflatten(-1, (last.scale, -1)).sum(-2) / math.prod(axis.scale for axis in self._axes)

    def _spread(self, low: Tensor) -> Tensor:
        """Aᵀ: zero insertion, which repeats the spectrum, and then the blur."""
        factor = self._back
        low = wrap(low, -1, 0, factor.shape[-1])
        for dim in reversed(range(2, low.ndim - 1)):
            low, factor = low.unsqueeze(dim), factor.unflatten(dim, (self._axes[dim - 2].scale, -1))
        product = low * factor
        return product.reshape(*product.shape[:2], *self._size[:-1], -1)
