"""The solve for frames under any motion."""

import torch
from torch import Tensor

from fsr_torch.core.fourier import power
from fsr_torch.core.matrices.metrics import Diagonal
from fsr_torch.core.matrices.warp import Warp
from fsr_torch.core.products.sampling import apply_stencil
from fsr_torch.core.solvers.base import Request, Solution, Solver, times_ratios
from fsr_torch.core.solvers.cg import Limits, conjugate_gradients, inner_product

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
        y, b, mu, ratios, limits, need_w = request
        warp = self._warp
        weight = times_ratios(mu, ratios)
        penalty = weight if self._values is None else weight * self._values

        # The unknowns are scaled by the root of the preconditioner, and of each frequency's count.
        root = (warp.density * power(warp.spectrum) + penalty).rsqrt()
        column = torch.arange(warp.size[1] // 2 + 1, device=b.device)
        counts = (1 + (2 * column % warp.size[1] != 0).to(b.dtype)).sqrt()
        blur = warp.spectrum * (root / counts)
        blur_back = warp.spectrum.conj_physical() * (root * counts)
        diagonal = (penalty * root.square())[..., None].expand(*root.shape, 2).contiguous()

        def matrix(u: Tensor) -> Tensor:
            z = warp.to_colours(self._picture(torch.view_as_complex(u) * blur))
            z = warp.from_colours(apply_stencil(warp.normal_stencil(), z))
            return _parts(_spectrum(z).mul_(blur_back)).addcmul_(u, diagonal)

        right = _spectrum(weight * b) * (root * counts)
        if y is not None:
            right += _spectrum(warp.spread(y)) * blur_back
        right = _parts(right)

        # Margins that no sample sees converge slowly. They start from the prior, or from the best multiple
        # of the rough estimate.
        u = _parts(_spectrum(b if self._values is None else warp.start) * (counts / root))
        image, dims = matrix(u), warp.coupled(u)
        if self._values is not None:
            share = inner_product(u, right, dims) / inner_product(u, image, dims).clamp_min(1e-30)
            u, image = share * u, share * image
        limits = Limits(min(limits.max_iter, _MOST_STEPS), min(limits.tol or 1, _TOLERANCE), warn=False)
        u = u + conjugate_gradients(matrix, torch.clone, right - image, dims, limits)
        x = self._picture(torch.view_as_complex(u) * (root / counts))
        return Solution(x, warp.residual(y, x) / mu if need_w else None)

    def _picture(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum, self._warp.size, norm="ortho")


def _spectrum(x: Tensor) -> Tensor:
    return torch.fft.rfft2(x, norm="ortho")


def _parts(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum.contiguous())
