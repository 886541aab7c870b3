"""Frames whose every sample has its own place: a blur, and then `Sampling`.

The solve runs on x, where its cost does not grow with the frames, and in the Fourier basis, where the blur,
the penalty and the preconditioner are all diagonal.
"""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from fsr_torch._tensors import Size, dot, fold
from fsr_torch.core.fourier import power
from fsr_torch.core.matrices.base import Gram
from fsr_torch.core.matrices.blur import MatrixWithProducts
from fsr_torch.core.matrices.metric import Metric
from fsr_torch.core.products.sampling import Sampling, apply_stencil
from fsr_torch.core.solvers.cg import Limits, conjugate_gradients
from fsr_torch.core.solvers.formula import Solution, Solver

_LIMITS = Limits(60, 0.006, warn=False)
"""The motion is an estimate, so more digits would be those of its errors."""


class Warp(MatrixWithProducts):
    """√confidence times the blurred picture at `places`, (2, h, w), for one periodic picture of `size`.

    `kernel` is (C|1, kh, kw), and the middle of its array is what lies at a place.
    """

    wraps = stacked = True

    def __init__(self, kernel: Tensor, places: Tensor, confidence: Tensor, size: Size) -> None:
        halves = places.new_tensor([(k - 1) / 2 - k // 2 for k in kernel.shape[1:]]).view(2, 1, 1)
        self.size, self.sampling = size, Sampling(places + halves, size)
        self.confidence = confidence * self.sampling.inside
        self.root = self.confidence.sqrt()
        self.start: Tensor | None = None
        """A rough estimate of x, for solves that have no prior."""
        rows, columns = (
            torch.arange(n, dtype=kernel.dtype, device=kernel.device) * (2 * math.pi / n) for n in size
        )
        spline = (0.75 + rows.cos()[:, None] / 4) * (0.75 + columns[: size[1] // 2 + 1].cos() / 4)
        self._blur = torch.fft.rfft2(fold(kernel, size, [-(k // 2) for k in kernel.shape[1:]])) / spline

    def blurred(self, x: Tensor) -> Tensor:
        """What `sampling` reads."""
        return torch.fft.irfft2(torch.fft.rfft2(x[0]) * self._blur, self.size)

    def apply(self, x: Tensor) -> Tensor:
        return self.sampling.read(self.blurred(x)).mul_(self.root)[None]

    def adjoint(self, w: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(self.sampling.spread(w[0] * self.root))
        return torch.fft.irfft2(spectrum * self._blur.conj_physical(), self.size)[None]

    def build_gram(self) -> Gram:
        return Gram(self)

    def own_solver(self, metric: Metric | None) -> Solver:
        return partial(self._solve, None if metric is None else metric.values[..., : self.size[1] // 2 + 1])

    @cached_property
    def _stencil(self) -> Tensor:
        return self.sampling.normal_stencil(self.confidence)

    def _solve(
        self, m: Tensor | None, y: Tensor | None, b: Tensor, mu: Tensor, limits: Limits, need_w: bool
    ) -> Solution:
        forth, back = (
            partial(torch.fft.rfft2, norm="ortho"),
            partial(torch.fft.irfft2, s=self.size, norm="ortho"),
        )
        penalty = mu if m is None else mu * m
        # The unknowns are scaled by the root of the preconditioner, and of each frequency's count.
        root = (self.confidence.sum() / math.prod(self.size) * power(self._blur) + penalty).rsqrt()
        column = torch.arange(self.size[1] // 2 + 1, device=b.device)
        twins = (1 + (2 * column % self.size[1] != 0).to(b.dtype)).sqrt()
        into, out_of = self._blur * (root / twins), self._blur.conj_physical() * (root * twins)
        diagonal = (penalty * root.square())[..., None]

        def matrix(u: Tensor) -> Tensor:
            z = apply_stencil(self._stencil, back(torch.view_as_complex(u) * into)[0])
            return torch.view_as_real(forth(z[None]).mul_(out_of).contiguous()).addcmul_(u, diagonal)

        right = forth(mu * b) * (root * twins)
        if y is not None:
            right += forth(self.sampling.spread(y[0] * self.root)) * out_of
        right = torch.view_as_real(right.contiguous())
        # Margins that no sample sees converge slowly, so they start from the prior,
        # or from the best multiple of `start`.
        first = b if m is None or self.start is None else self.start
        u = torch.view_as_real((forth(first) * (twins / root)).contiguous())
        image = matrix(u)
        share = 1 if m is None else dot(u, right) / dot(u, image).clamp_min(1e-30)
        limits = _LIMITS._replace(tol=min(limits.tol or 1, _LIMITS.tol or 1))
        u = share * u + conjugate_gradients(matrix, torch.clone, right - share * image, (2, 3, 4), limits)
        x = back(torch.view_as_complex(u) * (root / twins))
        return x, self.residual(y, x) / mu if need_w else None
