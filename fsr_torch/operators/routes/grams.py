"""A Aᵀ in a basis where it is diagonal."""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce

import torch
from torch import Tensor

from fsr_torch._precision import for_products
from fsr_torch._tensors import Size, along, fold, smooth_length
from fsr_torch.operators.geometry import Axes

SHORT = 160
"""Products beat FFTs up to this length, and further where it has a large prime factor."""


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


def outer(factors: Sequence[Tensor]) -> Tensor:
    """The outer product of one (B|1, C|1, n) factor per axis."""
    lead, axes = factors[0].shape[:2], len(factors)
    laid = (along(f.reshape(*lead, *(1,) * i, -1), i - axes) for i, f in enumerate(factors))
    return reduce(torch.mul, laid)


class CirculantGram:
    """Diagonal under the low-resolution `rfftn`.

    The last axis is transformed first and then moved to the front, so that all FFTs run on contiguous lines.
    """

    def __init__(self, values: Tensor, size: Size) -> None:
        self._width, self._dims = size[-1], tuple(range(1 - len(size), 0))
        values = values.movedim(-1, 2)
        # One copy each for the real and imaginary part: real arithmetic is much faster than complex.
        self._pairs = torch.view_as_real(torch.complex(values, values).contiguous()).flatten(-2)
        rough = values.is_cpu and self._width <= 5 * SHORT and smooth_length(self._width, 19) != self._width
        self._waves = _real_waves(self._width, values.dtype) if rough else None

    def multiply(self, w: Tensor, mu: Tensor) -> Tensor:
        return self._filter(w, Tensor.mul_, mu)

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return self._filter(r, Tensor.div_, mu)

    def _filter(self, x: Tensor, scale: Callable[[Tensor, Tensor], Tensor], mu: Tensor) -> Tensor:
        if self._waves is None:
            lines = torch.fft.rfft(x)
        else:
            lines = torch.view_as_complex((x @ self._waves[0]).unflatten(-1, (-1, 2)))
        spectrum = torch.fft.fftn(lines.movedim(-1, 2).contiguous(), dim=self._dims).contiguous()
        scale(torch.view_as_real(spectrum).flatten(-2), self._pairs + mu)
        lines = torch.fft.ifftn(spectrum, dim=self._dims).movedim(2, -1).contiguous()
        if self._waves is None:
            return torch.fft.irfft(lines, self._width)
        return torch.view_as_real(lines).flatten(-2) @ self._waves[1]


@lru_cache(maxsize=4)
def _real_waves(n: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """`rfft` and `irfft` as matrices, with real and imaginary parts interleaved."""
    samples, parts = (torch.eye(m, dtype=torch.float64, device="cpu") for m in (n, n // 2 * 2 + 2))
    back = torch.fft.irfft(torch.view_as_complex(parts.unflatten(1, (-1, 2))), n)
    return torch.view_as_real(torch.fft.rfft(samples)).flatten(1).to(dtype), back.to(dtype)


class KroneckerGram:
    """Diagonal in one orthonormal basis for each axis."""

    def __init__(self, values: Sequence[Tensor], bases: Sequence[Tensor], like: Tensor) -> None:
        self._values = outer(values).to(like)
        self._back = [shared(basis.to(like)) for basis in bases]
        self._forth = [basis.mT for basis in self._back]

    @classmethod
    def of(cls, grams: Sequence[Tensor], like: Tensor) -> "KroneckerGram":
        """From each axis's small Gram matrix, in float64 on the CPU."""
        pairs = [torch.linalg.eigh(gram) for gram in grams]
        return cls([values.clamp_min(0) for values, _ in pairs], [vectors for _, vectors in pairs], like)

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        for dim, basis in enumerate(self._forth, -len(self._forth)):
            r = multiply_axis(basis, r, dim)
        r = r.div_(self._values + mu)
        for dim, basis in enumerate(self._back, -len(self._back)):
            r = multiply_axis(basis, r, dim)
        return r


def periodic_gram(factors: Sequence[Tensor], axes: Axes, like: Tensor) -> CirculantGram | KroneckerGram:
    """For a periodic blur whose stencil is the outer product of its factors."""
    low = tuple(axis.outputs for axis in axes)
    values = [
        power(torch.fft.fft(fold(factor, [axis.size], [0]))).unflatten(2, (axis.scale, -1)).mean(2)
        for factor, axis in zip(factors, axes, strict=True)
    ]
    if max(low) <= (SHORT if all(smooth_length(n) == n for n in low) else 2.5 * SHORT):
        return KroneckerGram(values, [_hartley(n) for n in low], like)
    return CirculantGram(outer([*values[:-1], values[-1][..., : low[-1] // 2 + 1]]).to(like), low)


@lru_cache(maxsize=8)
def _hartley(n: int) -> Tensor:
    """A real basis that diagonalises every symmetric circulant matrix."""
    waves = torch.fft.fft(torch.eye(n, dtype=torch.float64, device="cpu"), norm="ortho")
    return (waves.real - waves.imag)[None, None]


def shared(matrix: Tensor) -> Tensor:
    """Drop the batch and channel axes if they are 1: one large product beats many small ones."""
    return matrix[0, 0] if matrix.shape[:2] == (1, 1) else matrix


def multiply_axis(matrix: Tensor, x: Tensor, dim: int) -> Tensor:
    """Apply an (m, n) or (B|1, C|1, m, n) matrix along a negative axis of x."""
    if not x.is_cpu and (wide := for_products(x)) is not x:
        return multiply_axis(matrix.double(), wide, dim).float()
    if matrix.ndim == 4:
        matrix = matrix[:, :, None] if x.ndim == 5 else matrix
        return x @ matrix.mT if dim == -1 else (matrix @ x.movedim(dim, -2)).movedim(-2, dim)
    # `matmul` would transpose x, and takes longer to decide that than a small product takes.
    shape, n = list(x.shape), x.shape[dim]
    shape[dim] = matrix.shape[0]
    if dim == -1:
        return x.reshape(-1, n).mm(matrix.T).view(shape)
    stack = x.reshape(-1, n, x.shape[dim + 1 :].numel())
    return matrix.expand(stack.shape[0], -1, -1).bmm(stack).view(shape)
