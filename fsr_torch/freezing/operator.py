"""A blur or a reduction with its true borders, as convolutions."""

import math

import torch
from torch import Tensor, nn

from fsr_torch.freezing.borders import folded, pads_with_zeros
from fsr_torch.freezing.filters import Filter, Placement, enlargement, interpolation, reduction
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import as_convolution
from fsr_torch.support.tensors import Size, fold

GRID = 128
"""Filters are designed at this many frequencies of y on each axis."""
SEPARABLE = 2e-7
"""A stencil is an outer product if no more than this share of it is left over: float32's rounding."""


class Convolution:
    """What there is to know of an operator, on the host and in float64."""

    def __init__(self, op: Degradation) -> None:
        self.stencil, self.grids, starts, self.padding = as_convolution(op)
        """The stencil is (C|1, kh, kw), and the grids are those of a y of one sample."""
        self.placements = [
            Placement(round(grid.scale), start, grid.size - round(grid.scale))
            for grid, start in zip(self.grids, starts, strict=True)
        ]
        self.scales = tuple(at.scale for at in self.placements)
        self.wraps = self.padding == "circular"

    def gives_multiples_of(self, number: int) -> bool:
        """Whether it divides x's sides, whatever those of y are."""
        return all(at.scale % number == at.extra % number == 0 for at in self.placements)

    def interpolation(self) -> Filter:
        return interpolation(self.grids, [at.extra for at in self.placements], self.wraps)

    def nearest(self) -> Filter:
        """Repeats each sample, and the outer ones beyond real borders."""
        placements = [at._replace(start=at.extra // 2) for at in self.placements]
        return enlargement(self.stencil.new_ones(1, *self.scales), placements, "replicate")

    def spectrum(self) -> Tensor:
        """That of Aᵀ's stencil, with its first tap at the origin, on a periodic x."""
        return torch.fft.fft2(fold(self.stencil, [GRID * scale for scale in self.scales], (0, 0)))

    def aliased(self, spectrum: Tensor) -> Tensor:
        """(C|1, GRID, GRID): the mean of the frequencies of x that land on each of y."""
        return spectrum.unflatten(2, (-1, GRID)).unflatten(1, (-1, GRID)).mean((1, 3))


class FrozenOperator(nn.Module):
    """Called with y, it gives A at that size. A separable one has two factors, each along one axis."""

    def __init__(self, convolution: Convolution) -> None:
        super().__init__()
        stencil, padding = convolution.stencil, convolution.padding
        self.placements = rows, columns = convolution.placements
        self.channels = len(stencil)
        self.renormalizes = padding == "renormalize"
        if (vectors := separated(stencil)) is None:
            factors = [_Factor(stencil, [rows, columns], padding)]
        else:
            factors = [
                _Factor(vectors[0][:, :, None], [rows, Placement()], padding),
                _Factor(vectors[1][:, None, :], [Placement(), columns], padding),
            ]
        self.factors: list[_Factor] = nn.ModuleList(factors)  # type: ignore[assignment]

    @property
    def dtype(self) -> torch.dtype:
        return self.factors[0].reduce.weight.dtype

    def forward(self, y: Tensor) -> "Sized":
        if not self.renormalizes:
            return Sized(self.factors, None)
        shares = [factor.reduce.coverage(y, self.sharp_size(y)) for factor in self.factors]
        return Sized(self.factors, 1 / math.prod(shares[1:], start=shares[0]))

    def sharp_size(self, y: Tensor) -> Size:
        return tuple([n * at.scale + at.extra for n, at in zip(y.shape[2:], self.placements, strict=True)])


class Sized:
    """A, Aᵀ and A Aᵀ at one size. `gain` makes up for the weights that fall beyond the border."""

    def __init__(self, factors: list["_Factor"], gain: Tensor | None) -> None:
        self._factors, self._gain = factors, gain

    def apply(self, x: Tensor) -> Tensor:
        for factor in self._factors:
            x = factor.reduce(x)
        return self._scaled(x)

    def adjoint(self, w: Tensor) -> Tensor:
        w = self._scaled(w)
        for factor in reversed(self._factors):
            w = factor.adjoint(w)
        return w

    def gram(self, w: Tensor) -> Tensor:
        """The factors commute, so no picture is larger than y on both axes at once."""
        w = self._scaled(w)
        for factor in self._factors:
            w = factor.reduce(factor.adjoint(w))
        return self._scaled(w)

    def _scaled(self, y: Tensor) -> Tensor:
        return y if self._gain is None else y * self._gain


class _Factor(nn.Module):
    def __init__(self, stencil: Tensor, placements: list[Placement], padding: str) -> None:
        super().__init__()
        self.reduce = reduction(stencil, placements, padding)
        if not pads_with_zeros(padding):  # onto the padded picture, which is then folded
            sizes = zip(placements, stencil.shape[1:], strict=True)
            placements = [Placement(at.scale, 0, taps - at.scale) for at, taps in sizes]
        self.spread = enlargement(stencil, placements, "zeros")

    def adjoint(self, w: Tensor) -> Tensor:
        padding = self.reduce.padding
        x = self.spread(w)
        if not pads_with_zeros(padding):
            for dim, window in enumerate(self.reduce.windows, -2):
                x = folded(x, dim, window.sides, padding)
        return x


def separated(stencil: Tensor) -> tuple[Tensor, Tensor] | None:
    """The column and the row whose product it is, if there are any. A column that has a sum sums to 1."""
    u, values, v = torch.linalg.svd(stencil)
    if (values[:, 1:].square().sum(1).sqrt() > SEPARABLE * values[:, 0]).any():
        return None
    total = u[:, :, 0].sum(1, keepdim=True)
    total = total.where(total.abs() > 0.5, 1)
    return u[:, :, 0] / total, v[:, 0] * values[:, :1] * total
