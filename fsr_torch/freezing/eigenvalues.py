"""The extreme eigenvalues of P (A Aᵀ + μ) over pictures of all sizes, where P is a convolution.

Opposite borders act on each other only in a narrow picture. So pictures of every such height and width, and
some wider ones, are laid side by side as one. Lanczos's method then finds the extremes of them all at once.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from fsr_torch.freezing.borders import extended
from fsr_torch.freezing.filters import Placement
from fsr_torch.freezing.operator import SEPARABLE, Convolution

_EVERY_UP_TO, _GROWTH = 16, 1.25
"""Beyond that size, the borders' effect on each other is weak and smooth, so sizes grow by this factor."""
_WIDE = 24
"""The least size of the widest picture."""
_LEAST_STEPS, _MOST_STEPS = 24, 200
_STEPS_FOR_A_ROOT = 8
"""The least eigenvalue takes this many steps for each unit of the condition number's root."""
_NEGLIGIBLE = 1e-9
"""A singular value of P's taps over their largest, or the length of a Lanczos vector."""


class _SideBySide:
    """A strided correlation of all pictures, as a sum of separable terms with a matrix for each axis."""

    def __init__(
        self, stencil: Tensor, placements: Sequence[Placement], padding: str, sizes: list[int], least: float
    ) -> None:
        """Terms below `least` of the largest are left out."""
        u, values, v = torch.linalg.svd(stencil, full_matrices=False)
        rank = int((values > least * values[:, :1]).sum(1).max())
        factors = (u.mT * values[..., None])[:, :rank], v[:, :rank]
        self._rows, self._columns = (
            _matrices(taps, at, padding, sizes) for taps, at in zip(factors, placements, strict=True)
        )

    def apply(self, x: Tensor) -> Tensor:
        return _sum_of_terms(self._rows, x, self._columns.mT)

    def adjoint(self, w: Tensor) -> Tensor:
        return _sum_of_terms(self._rows.mT, w, self._columns)

    def gram(self) -> Callable[[Tensor], Tensor]:
        if len(self._rows) > 1:
            return lambda w: self.apply(self.adjoint(w))
        rows, columns = self._rows @ self._rows.mT, self._columns @ self._columns.mT
        return lambda w: _sum_of_terms(rows, w, columns)

    def coverage(self) -> Tensor:
        return self.apply(self._rows.new_ones(self._rows.shape[-1], self._columns.shape[-1]))


def extremes(
    convolution: Convolution, taps: Tensor, padding: str, mu: Tensor, scaled: bool
) -> tuple[float, float]:
    """For P's taps (C|1, k, k) and padding, and μ of shape (C|1, 1, 1).

    A renormalised A is A₀/c, where c is each sample's coverage. With `scaled`, the matrix is A₀ A₀ᵀ + μ c².
    """
    radius = taps.shape[1] // 2
    axes = zip(convolution.stencil.shape[1:], convolution.scales, strict=True)
    sizes = _sizes(2 * max(math.ceil(k / scale) for k, scale in axes) + radius)
    a = _SideBySide(convolution.stencil, convolution.placements, convolution.padding, sizes, SEPARABLE)
    p = _SideBySide(taps, [Placement(1, -radius)] * 2, padding, sizes, _NEGLIGIBLE)
    gram = a.gram()
    coverage = a.coverage() if convolution.padding == "renormalize" else 1

    def matrix(w: Tensor) -> Tensor:
        return gram(w) + mu * coverage**2 * w if scaled else gram(w / coverage) / coverage + mu * w

    generator = torch.Generator().manual_seed(0)
    start = torch.randn(len(taps), sum(sizes), sum(sizes), dtype=taps.dtype, generator=generator)
    values = _ritz_values(matrix, p.apply, start)
    return values.min().item(), values.max().item()


def _sizes(reach: int) -> list[int]:
    sizes = list(range(1, min(reach, _EVERY_UP_TO) + 1))
    while sizes[-1] < reach:
        sizes.append(math.ceil(_GROWTH * sizes[-1]))
    return sizes if sizes[-1] >= _WIDE else [*sizes, _WIDE]


def _matrices(taps: Tensor, at: Placement, padding: str, sizes: list[int]) -> Tensor:
    """From taps (C|1, terms, k) to block-diagonal matrices (terms, C|1, samples, pixels)."""
    blocks = []
    for samples in sizes:
        pixels = torch.eye(samples * at.scale + at.extra, dtype=taps.dtype)
        windows = extended(pixels[None], -1, at.sides(taps.shape[2]), padding)[0]
        windows = windows.unfold(1, taps.shape[2], at.scale)
        blocks.append(torch.einsum("jik,ctk->tcij", windows, taps).flatten(0, 1))
    matrices = [torch.block_diag(*of_one_term) for of_one_term in zip(*blocks, strict=True)]
    return torch.stack(matrices).unflatten(0, (-1, len(taps)))


def _sum_of_terms(rows: Tensor, x: Tensor, columns: Tensor) -> Tensor:
    first, *rest = (left @ x @ right for left, right in zip(rows, columns, strict=True))
    return sum(rest, first)


def _ritz_values(matrix: Callable[[Tensor], Tensor], p: Callable[[Tensor], Tensor], r: Tensor) -> Tensor:
    """Lanczos's method, in the inner product that P gives. Its extremes lie just within the true ones."""
    diagonal, beside = [], []
    last, z = torch.zeros_like(r), p(r)
    values = r.new_ones(1)
    for step in range(1, _MOST_STEPS + 1):
        length = (r * z).sum().clamp_min(0).sqrt()
        if not length > _NEGLIGIBLE:
            break
        r, z = r / length, z / length
        image = matrix(z)
        beside.append(length)
        diagonal.append((image * z).sum())
        r, last = image - diagonal[-1] * r - length * last, r
        z = p(r)
        values = torch.linalg.eigvalsh(torch.stack(diagonal).diag() + torch.stack(beside)[1:].diag(-1))
        if step >= _LEAST_STEPS and step**2 * values[0] >= _STEPS_FOR_A_ROOT**2 * values[-1]:
            break
    return values
