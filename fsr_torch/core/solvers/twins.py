"""Preconditioners from a periodic twin, whose picture holds x in one corner."""

from torch import Tensor

from fsr_torch._tensors import Size, fit, stand_in
from fsr_torch.core.geometry import smooth_length
from fsr_torch.core.matrices.base import Matrix, Period
from fsr_torch.core.solvers.base import Request, Solver, over_ratios
from fsr_torch.core.solvers.cg import Limits


def twin_size(size: Size, period: Period) -> Size:
    """One that the period divides.

    Where there is a margin, opposite borders stay apart, and FFTs are fast.
    """
    lengths = []
    for n, shift, margin in zip(size, period.shift, period.margin, strict=True):
        periods = -(-(n + margin) // shift)
        lengths.append(shift * (smooth_length(periods, 5) if margin else periods))
    return tuple(lengths)


class Twin:
    """`solver` is exact for `twin`, on pictures of `size`. Both methods are an `Inverse` for `a`."""

    def __init__(self, a: Matrix, twin: Matrix, solver: Solver, x: Tensor, size: Size) -> None:
        self._a = a
        self._twin = twin
        self._solver = solver
        self._shape = (x.shape[1], *size)
        self._sizes = _sizes(a, (1, *x.shape[1:]), x)
        self._twin_sizes = _sizes(twin, (1, *self._shape), x)

    def invert_gram(self, r: Tensor, mu: Tensor, ratios: Tensor | None) -> Tensor:
        """About (A ρ⁻¹ Aᵀ + μ)⁻¹ r."""
        y = self._twin.join(map(fit, self._a.split(r), self._twin_sizes))
        zeros = r.new_zeros(len(r), *self._shape)
        w = self._solver.invert_gram(Request(y, zeros, mu, ratios, Limits(), True))
        return self._a.join(map(fit, self._twin.split(w), self._sizes))

    def invert_normal(self, r: Tensor, mu: Tensor, ratios: Tensor | None) -> Tensor:
        """About (AᵀA/μ + ρ M)⁻¹ r."""
        b = fit(over_ratios(r, ratios), self._shape[1:])
        return fit(self._solver.solve(Request(None, b, mu, ratios, Limits(), False)).x, r.shape[2:])


def _sizes(a: Matrix, shape: Size, like: Tensor) -> list[Size]:
    """Those of the pictures in y."""
    return [tuple(picture.shape[2:]) for picture in a.split(stand_in(a.low_shape(shape), like))]
