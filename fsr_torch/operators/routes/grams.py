"""A Aᵀ in a basis where it is diagonal."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from fsr_torch._tensors import Size, along, fold
from fsr_torch.operators.geometry import Axes


def power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def split_phases(stencil: Tensor, axes: Axes) -> Tensor:
    """The taps as (B|1, C|1, lag, phase, lag, phase, …), with one pair for each axis."""
    size = [len(axis.lags) * axis.scale for axis in axes]
    taps = fold(stencil, size, [axis.start % axis.scale for axis in axes])
    return taps.reshape(*taps.shape[:2], *(n for axis in axes for n in (len(axis.lags), axis.scale)))


def phase_power(stencil: Tensor, axes: Axes) -> Tensor:
    """The eigenvalues of a periodic blur's A Aᵀ, in `rfftn` order: the summed power of its phases."""
    taps = split_phases(stencil, axes)
    taps = taps.permute(0, 1, *range(3, taps.ndim, 2), *range(2, taps.ndim, 2)).flatten(2, len(axes) + 1)
    taps = fold(taps, [axis.outputs for axis in axes], [0] * len(axes))
    return power(torch.fft.rfftn(taps, dim=tuple(range(-len(axes), 0)))).sum(2)


def separable_power(factors: Sequence[Tensor], axes: Axes) -> Tensor:
    """`phase_power` for a stencil that is the outer product of its factors."""
    powers = [
        power(torch.fft.fft(fold(factor, [axis.size], [0]))).unflatten(2, (axis.scale, -1)).mean(2)
        for factor, axis in zip(factors, axes, strict=True)
    ]
    return outer([*powers[:-1], powers[-1][..., : axes[-1].outputs // 2 + 1]])


def outer(factors: Sequence[Tensor]) -> Tensor:
    """The outer product of one (B|1, C|1, n) factor per axis."""
    lead, axes = factors[0].shape[:2], len(factors)
    laid = (along(f.reshape(*lead, *(1,) * i, -1), i - axes) for i, f in enumerate(factors))
    return reduce(torch.mul, laid)


class CirculantGram:
    """Diagonal under the low-resolution `rfftn`."""

    def __init__(self, values: Tensor, size: Size) -> None:
        self.values, self.size, self.dims = values, size, tuple(range(-len(size), 0))
        # One copy each for the real and imaginary part: real arithmetic is much faster than complex.
        self._pairs = torch.view_as_real(torch.complex(values, values)).flatten(-2)

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(w, dim=self.dims)
        return torch.fft.irfftn(spectrum.mul_(self.values + mu), self.size, self.dims)

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(r, dim=self.dims).contiguous()
        torch.view_as_real(spectrum).flatten(-2).div_(self._pairs + mu)
        return torch.fft.irfftn(spectrum, self.size, self.dims)


class KroneckerGram:
    """Diagonal in the eigenvectors of each axis's small Gram matrix, given in float64 on the CPU."""

    def __init__(self, grams: Sequence[Tensor], like: Tensor) -> None:
        pairs = [torch.linalg.eigh(gram) for gram in grams]
        self.values = outer([values.clamp_min(0) for values, _ in pairs]).to(like)
        self.bases = [vectors.to(like) for _, vectors in pairs]

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        for dim, basis in enumerate(self.bases, -len(self.bases)):
            r = multiply_axis(basis.mT, r, dim)
        r = r.div_(self.values + mu)
        for dim, basis in enumerate(self.bases, -len(self.bases)):
            r = multiply_axis(basis, r, dim)
        return r


def multiply_axis(matrix: Tensor, x: Tensor, dim: int) -> Tensor:
    """Apply a (B|1, C|1, m, n) matrix along a negative axis of x."""
    if matrix.shape[:2] == (1, 1):
        matrix = matrix[0, 0]  # one large product instead of many small ones
    elif x.ndim == 5:
        matrix = matrix[:, :, None]
    if dim == -1:
        return x @ matrix.mT
    return (matrix @ x.movedim(dim, -2)).movedim(-2, dim)
