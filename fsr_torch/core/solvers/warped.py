"""The solve for frames under any motion."""

import math

import torch
from torch import Tensor

from fsr_torch._tensors import dot
from fsr_torch.core.fourier import power
from fsr_torch.core.matrices.metrics import Diagonal
from fsr_torch.core.matrices.warp import Warp
from fsr_torch.core.products.sampling import apply_stencil
from fsr_torch.core.solvers.base import Request, Solution, Solver
from fsr_torch.core.solvers.cg import Limits, conjugate_gradients

_MOST_STEPS, _TOLERANCE = 60, 0.006
"""The motion is an estimate, so more digits would be those of its errors."""


class Warped(Solver):
    """Conjugate gradients on the spectrum of x, whose cost does not grow with the frames.

    There the blur, the metric and the preconditioner are all diagonal.
    """

    def __init__(self, warp: Warp, metric: Diagonal | None) -> None:
        self._warp = warp
        self._values = None if metric is None else metric.values[..., : warp.size[1] // 2 + 1]

    def solve(self, request: Request) -> Solution:
        y, b, mu, _, limits, need_w = request
        warp = self._warp
        penalty = mu if self._values is None else mu * self._values

        # The unknowns are scaled by the root of the preconditioner, and of each frequency's count.
        root = (warp.confidence.sum() / math.prod(warp.size) * power(warp.spectrum) + penalty).rsqrt()
        column = torch.arange(warp.size[1] // 2 + 1, device=b.device)
        counts = (1 + (2 * column % warp.size[1] != 0).to(b.dtype)).sqrt()
        blur = warp.spectrum * (root / counts)
        blur_back = warp.spectrum.conj_physical() * (root * counts)
        diagonal = (penalty * root.square())[..., None]

        def matrix(u: Tensor) -> Tensor:
            z = apply_stencil(warp.normal_stencil, self._picture(torch.view_as_complex(u) * blur)[0])
            return _parts(_spectrum(z[None]).mul_(blur_back)).addcmul_(u, diagonal)

        right = _spectrum(mu * b) * (root * counts)
        if y is not None:
            right += _spectrum(warp.sampling.spread(y[0] * warp.root)) * blur_back
        right = _parts(right)

        # Margins that no sample sees converge slowly. They start from the prior, or from the best multiple
        # of the rough estimate.
        first = b if self._values is None or warp.start is None else warp.start
        u = _parts(_spectrum(first) * (counts / root))
        image = matrix(u)
        share = 1 if self._values is None else dot(u, right) / dot(u, image).clamp_min(1e-30)
        limits = Limits(_MOST_STEPS, min(limits.tol or 1, _TOLERANCE), warn=False)
        u = share * u + conjugate_gradients(matrix, torch.clone, right - share * image, (2, 3, 4), limits)
        x = self._picture(torch.view_as_complex(u) * (root / counts))
        return Solution(x, warp.residual(y, x) / mu if need_w else None)

    def _picture(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum, self._warp.size, norm="ortho")


def _spectrum(x: Tensor) -> Tensor:
    return torch.fft.rfft2(x, norm="ortho")


def _parts(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum.contiguous())
