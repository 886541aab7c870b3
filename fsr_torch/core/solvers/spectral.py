"""Theorem 1 with a transform: a blur and M both wrap around, so the FFT makes everything diagonal.

With Ψ = M⁻¹ the answer is w = (A Ψ Aᵀ + μ)⁻¹ (y − A Ψ b) and x = Ψ (b + Aᵀ w). The mean of x is solved
apart, as in mean.py.
"""

import math

import torch
from torch import Tensor

from fsr_torch.core.fourier import power
from fsr_torch.core.geometry import Axes
from fsr_torch.core.host import solve_definite
from fsr_torch.core.matrices.diagonal import Diagonal
from fsr_torch.core.matrices.structure import periodic_blur
from fsr_torch.core.solvers.base import Choose, Request, Solution, Solver
from fsr_torch.core.solvers.mean import solve_mean
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.tensors import fold, origin, wrap


class Spectral(Solver):
    """One periodic blur, under an M that is diagonal in the Fourier basis."""

    exact = True

    @staticmethod
    def claims(problem: Problem) -> bool:
        m = problem.diagonal
        if m is None or not m.is_periodic or problem.weights is not None:
            return False
        return periodic_blur(problem.a) is not None

    def __init__(self, problem: Problem, choose: Choose) -> None:
        super().__init__(problem, choose)
        blur, m = periodic_blur(problem.a), problem.diagonal
        assert blur is not None
        assert m is not None
        self._system = SpectralSystem(*blur, m)

    def _solve(self, request: Request) -> Solution:
        return self._system.solve(request)


class SpectralSystem:
    """The spectra of the blur and M. High-resolution ones are halves, as from `rfftn`; the others are whole.

    With a `coupling` N, (B|1, C, C), the second equation is μ N w = y − A x: y's errors are correlated.
    """

    def __init__(self, stencil: Tensor, axes: Axes, m: Diagonal, coupling: Tensor | None = None) -> None:
        self._axes = axes
        self._coupling = coupling
        self._size = [axis.size for axis in axes]
        self._dims = tuple(range(-len(axes), 0))
        self._phases = math.prod(axis.scale for axis in axes)
        self._at_zero = origin(m.values)

        self._back = torch.fft.rfftn(fold(stencil, self._size, [axis.start for axis in axes]), dim=self._dims)
        psi = m.inverse_gains()[..., : self._back.shape[-1]]
        self._gram = self._alias(power(self._back) * psi)
        self._psi = psi.to(self._back.dtype)  # products of one dtype are faster
        self._forth = self._back.conj_physical() * self._psi
        self._gain = origin(self._back).real / math.sqrt(self._phases)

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
        mean, t = self._solve_mean(origin(gram), beta, origin(r).real)
        origin(w).copy_(t)
        return w, mean

    def _solve_mean(self, gamma: Tensor, beta: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
        """`solve_mean`, for spectra that are not normalised: those of x are larger than those of y."""
        ratio = math.sqrt(self._phases)
        mean, t = solve_mean(self._at_zero, self._gain, gamma, beta / ratio, rho)
        return mean * ratio, t

    def _solve_coupled(self, r: Tensor, beta: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """`_divide`, with a small system over the channels at each frequency."""
        assert self._coupling is not None
        m, gain = self._at_zero, self._gain
        noise = mu.flatten(1)[:, :, None] * self._coupling

        # Here the mean is in Ψ. That is harmless to w, since it only enlarges the diagonal.
        gram, right = self._gram.clone(), r.clone()
        origin(gram).add_(gain * gain / m)
        origin(right).sub_(gain * beta / (m * math.sqrt(self._phases)))
        matrices = noise[:, None] + torch.diag_embed(_half(gram).flatten(2).mT)
        half = solve_definite(matrices, torch.view_as_real(_half(right).flatten(2).mT.contiguous()))
        half = torch.view_as_complex(half.contiguous()).mT.reshape(_half(r).shape)
        w = self._whole(half, r.shape[-1])

        # Each channel's mean then follows from its two equations, with the others' t moved to the right.
        t = origin(w).real
        own = noise.diagonal(dim1=1, dim2=2).reshape(-1, *t.shape[1:])
        others = (noise * t.flatten(1)[:, None]).sum(2).view(t.shape) - own * t
        return w, self._solve_mean(origin(self._gram) + own, beta, origin(r).real - others)[0]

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
