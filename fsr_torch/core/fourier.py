"""Real Fourier transforms over the last axes.

An export gets them as real matrix products: ONNX has no complex numbers, and its runtime's FFT is slow, and
off by 1e-4, unless the size is a power of 2.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch.core.constants import constants
from fsr_torch.support.compat import is_exporting
from fsr_torch.support.tensors import fold

Spectrum = Any
"""A complex tensor, or `Parts` in an export, and for the compiler, which fuses only real arithmetic."""


class Parts:
    """The few operations of a complex tensor that the solve needs."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag

    def mul(self, other: "Parts") -> "Parts":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Parts(a * c - b * d, a * d + b * c)

    def sub(self, other: "Parts") -> "Parts":
        return Parts(self.real - other.real, self.imag - other.imag)

    def conj_physical(self) -> "Parts":
        return Parts(self.real, -self.imag)

    def sum(self, dim: int) -> "Parts":
        return Parts(self.real.sum(dim), self.imag.sum(dim))

    def unsqueeze(self, dim: int) -> "Parts":
        return Parts(self.real.unsqueeze(dim), self.imag.unsqueeze(dim))


def power(z: Spectrum) -> Tensor:
    return torch.addcmul(z.real.square(), z.imag, z.imag)


def scaled(z: Spectrum, gains: Tensor, divide: bool) -> Spectrum:
    """z times or over real gains, in real arithmetic, which is faster and rounds less."""
    operation = torch.div if divide else torch.mul
    if isinstance(z, Parts):
        return Parts(operation(z.real, gains), operation(z.imag, gains))
    return torch.view_as_complex(operation(torch.view_as_real(z), gains.unsqueeze(-1)))


def filter_spectra(filters: Tensor, size: Sequence[int], whole: bool = False) -> Tensor:
    """Of circular convolutions (F, …) about index `k // 2`, in the order of `rfftn`, or `fftn` if `whole`."""
    placed = fold(filters, size, [-(k // 2) for k in filters.shape[1:]])
    transform = torch.fft.fftn if whole else torch.fft.rfftn
    return transform(placed, dim=tuple(range(1, filters.ndim)))


class Fourier:
    """`rfftn` and `irfftn` at one size, for tensors with x's dtype and device."""

    def __init__(self, size: Sequence[int], x: Tensor) -> None:
        self.size = list(size)
        self.dims = list(range(-len(size), 0))
        counts = [*size[:-1], size[-1] // 2 + 1]
        pairs = zip(size, counts, strict=True) if is_exporting() else ()
        self._waves = [constants(x, "waves", n, count) for n, count in pairs]

    def forth(self, x: Tensor) -> Spectrum:
        if not self._waves:
            z = torch.fft.rfftn(x, dim=self.dims)
            return Parts(*torch.view_as_real(z).unbind(-1)) if torch.compiler.is_dynamo_compiling() else z
        cos, sin, _ = self._waves[-1]
        return self._leading(Parts(x @ cos.t(), -(x @ sin.t())))

    def back(self, z: Spectrum) -> Tensor:
        if not self._waves:
            z = torch.view_as_complex(torch.stack([z.real, z.imag], -1)) if isinstance(z, Parts) else z
            return torch.fft.irfftn(z, self.size, self.dims)
        cos, sin, multiplicity = self._waves[-1]
        z = self._leading(scaled(z, multiplicity / math.prod(self.size), False).conj_physical())
        return z.real @ cos + z.imag @ sin

    def _leading(self, z: Parts) -> Parts:
        for dim, (cos, sin, _) in zip(self.dims[:-1], self._waves[:-1], strict=True):
            a, b = z.real.transpose(dim, -2), z.imag.transpose(dim, -2)
            z = Parts((cos @ a + sin @ b).transpose(dim, -2), (cos @ b - sin @ a).transpose(dim, -2))
        return z
