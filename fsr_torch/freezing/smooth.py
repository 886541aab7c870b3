"""The step of `Consistent`, from the misfit r of y to the d that solves (AᵀA + μ ∇ᵀ∇) d = Aᵀ r.

Away from the borders that is one convolution. With r mirrored beyond them, it breaks the equation only in a
band along each border, which Chebyshev's iteration then mends on a narrow strip.
"""

import operator
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch.core.matrices.diagonal import EPSILON
from fsr_torch.core.matrices.filters import Differences
from fsr_torch.freezing.filters import Filter, Window, enlargement
from fsr_torch.freezing.inverse import SAFETY, Design, TooManyTaps, chebyshev, iterate
from fsr_torch.freezing.operator import GRID, Convolution, FrozenOperator
from fsr_torch.support.tensors import along, wrap

_MOST_RADIUS = GRID // 4
"""In samples of y, beyond the blur's own taps."""
_STEPS = 12
_CONDITION = 50
"""The steps damp what lies within this factor of the largest eigenvalue, and leave the rest no worse."""
_FADE = 5
"""The samples of y that a strip has beyond its band, in which the mending dies away."""
_LAPLACIAN = [[0.0, -1.0, 0.0], [-1.0, 4.0, -1.0], [0.0, -1.0, 0.0]]
_LARGEST_OF_LAPLACIAN = 8


class SmoothCorrection(nn.Module):
    def __init__(self, convolution: Convolution, mu: float, tolerance: float) -> None:
        super().__init__()
        self.filter = _interior(convolution, mu, tolerance)
        penalty = mu * torch.tensor(_LAPLACIAN, dtype=torch.float64).view(1, 1, 1, 3, 3)
        self.penalty = Filter(penalty, [Window((1, 1))] * 2, "replicate")
        largest = (1 + SAFETY) * Design(convolution).largest_eigenvalue() + _LARGEST_OF_LAPLACIAN * mu
        self.coefficients = (
            [] if convolution.wraps else list(chebyshev(largest / _CONDITION, largest, _STEPS))
        )
        axes = zip(convolution.placements, convolution.stencil.shape[1:], strict=True)
        self.bands = [taps + at.scale + max(-at.start, 0) for at, taps in axes]
        """In pixels of x, for each axis."""

    def forward(self, r: Tensor, op: FrozenOperator) -> Tensor:
        d = self.filter(r)
        for dim in (-2, -1) if self.coefficients else ():
            d = self._mended(d, r, op, dim)
        return d

    def _mended(self, d: Tensor, r: Tensor, op: FrozenOperator, dim: int) -> Tensor:
        """Both ends of that axis are joined to one narrow picture, which has the same borders."""
        at, band = op.placements[dim], self.bands[dim]
        half = 2 * -(-band // at.scale) + _FADE
        samples: Any = torch.sym_min(r.shape[dim], 2 * half)
        pixels = _ends(samples * at.scale + at.extra, half * at.scale + at.extra // 2, d, dim)
        strip, r = d.index_select(dim, pixels), r.index_select(dim, _ends(samples, half, r, dim))
        a = op(r)

        near_border = along((pixels < band) | (pixels >= d.shape[dim] - band), dim)  # the joint is no border
        residual = (a.adjoint(r - a.apply(strip)) - self.penalty(strip)) * near_border
        total = iterate(
            residual,
            self.coefficients,
            operator.mul,
            lambda r, change: r - a.adjoint(a.apply(change)) - self.penalty(change),
        )
        return d.scatter_add(dim, along(pixels, dim).expand_as(total), total)


def _ends(count: int, first: int, x: Tensor, dim: int) -> Tensor:
    """`count` indices of that axis: the `first` ones, and the last."""
    index = torch.arange(count, device=x.device)
    return index.where(index < first, index + (x.shape[dim] - count))


def _interior(convolution: Convolution, mu: float, tolerance: float) -> Filter:
    """Ψ Aᵀ (A Ψ Aᵀ + μ)⁻¹, where Ψ inverts ∇ᵀ∇, with the fewest taps whose tail is within the tolerance."""
    spectrum = convolution.spectrum()
    gradient = Differences(spectrum.shape[1:], wraps=True, anchored=False, spacing=(1, 1), like=spectrum.real)
    psi = 1 / (gradient.normal_spectrum().values[0] + EPSILON)
    gram = convolution.aliased(spectrum.abs().square() * psi) + mu
    response = torch.fft.ifft2(spectrum * psi / gram.repeat(1, *convolution.scales)).real
    for radius in range(_MOST_RADIUS + 1):
        stencil = response
        for dim, scale in enumerate(convolution.scales, 1):
            stencil = wrap(stencil, dim, -radius * scale, convolution.stencil.shape[dim] + radius * scale)
        if (stencil.abs().sum((1, 2)) >= (1 - tolerance) * response.abs().sum((1, 2))).all():
            placements = [at._replace(start=at.start - radius * at.scale) for at in convolution.placements]
            return enlargement(stencil, placements, "circular" if convolution.wraps else "symmetric")
    raise TooManyTaps
