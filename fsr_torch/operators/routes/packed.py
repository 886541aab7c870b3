"""A periodic blur through complex FFTs of half the width: the CPU route for small pictures and big kernels.

Two neighbouring samples read as one complex number z, with no copy. Then A x = Re(S (c ⋆ z)), where the
complex stencil c pairs neighbouring taps. Complex FFTs of z take less than half the time of real ones of x.
"""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fsr_torch._tensors import fold
from fsr_torch.operators.geometry import Axes
from fsr_torch.operators.routes.base import Periodic
from fsr_torch.operators.routes.cg import CG


class Packed(Periodic):
    """Spectra of z are held as (B, C, first-axis alias, …), so that the aliases are contiguous blocks.

    Only the first axis is decimated in frequency. On the others, a wider FFT and a stride cost less.
    """

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        super().__init__(stencil, axes)
        size, odd = [axis.size for axis in axes], axes[-1].scale % 2
        # An odd scale alternates between starting on a real and on an imaginary part, so it needs two
        # spectra: together they are the spectrum of c at the full width. An even scale needs one.
        placed = fold(stencil / 2 if odd else stencil, size, [axis.start for axis in axes])
        pairs = torch.complex(placed, placed.roll(-1, -1)) if odd else _as_complex(placed)
        spectrum = torch.fft.fftn(pairs, dim=self.dims).unflatten(2, (axes[0].scale, -1))
        self._back = [part.contiguous() for part in spectrum.split(size[-1] // 2, -1)]
        self._forth = [part.conj_physical().unbind(2) for part in self._back]
        self._gain = 2 / math.prod(size)
        self._wide = spectrum.shape[3:]
        self._strides = [n // m for n, m in zip(self._wide, self.low, strict=True)]
        self._kept: Any = (..., *(slice(None, None, stride) for stride in self._strides), 0)

    def apply(self, x: Tensor) -> Tensor:
        return self._samples(self._filter([self._transform(x)] * len(self._back))) * self._gain

    def adjoint(self, w: Tensor) -> Tensor:
        spread = w.new_zeros(*w.shape[:2], *self._wide, 2)
        spread[self._kept] = w
        zeros = self._back[0].new_zeros(*w.shape[:2], *self._back[0].shape[2:])
        return self._finish(zeros, torch.fft.fftn(torch.view_as_complex(spread), dim=self.dims))

    def solve(
        self, y: Tensor, prior: Tensor, mu: Tensor, cg: CG, need_w: bool, out: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        spectrum = self._transform(prior)
        blurred = self._filter([spectrum] * len(self._back))
        samples = self._samples(blurred)
        torch.sub(y, samples, alpha=self._gain, out=torch.view_as_real(blurred).zero_()[self._kept])
        low = torch.fft.fftn(blurred, dim=self.dims).contiguous()
        _as_real(low).div_(self._values + mu)
        w = self._samples(low) / self._wide.numel() if need_w else None
        x = self._finish(spectrum, low)
        return x if out is None else out.copy_(x), w

    @cached_property
    def _values(self) -> Tensor:
        """The Gram matrix's spectrum on the wide grid, repeated for real and imaginary parts."""
        total = self._filter(self._back).real
        for dim, stride in enumerate(self._strides[1:], 3):
            total = total.unflatten(dim, (stride, -1)).sum(dim)
        mirrored = total.flip(self.dims).roll((1,) * len(self.dims), self.dims)  # from taking the real part
        values = (total + mirrored).mul_(self._gain * math.prod(self.low) / 2)
        return _as_real(torch.complex(values, values)).repeat(1, 1, *self._strides)

    def _transform(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(_as_complex(x), dim=self.dims)
        return spectrum.view(*spectrum.shape[:2], self.axes[0].scale, -1, *spectrum.shape[3:])

    def _filter(self, parts: list[Tensor]) -> Tensor:
        """Multiply by c's conjugate spectrum, and add the frequencies that land on each other."""
        sums = []
        for part, factors in zip(parts, self._forth, strict=True):
            blocks = part.unbind(2)
            total = blocks[0] * factors[0]
            for block, factor in zip(blocks[1:], factors[1:], strict=True):
                total.addcmul_(block, factor)
            sums.append(total)
        return sums[0] if len(sums) == 1 else torch.cat(sums, -1)

    def _samples(self, wide: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.ifftn(wide, dim=self.dims, norm="forward"))[self._kept]

    def _finish(self, spectrum: Tensor, low: Tensor) -> Tensor:
        """Add Aᵀ w to `spectrum`, given the spectrum of w, and go back to samples."""
        low = low.unsqueeze(2)
        for part, factor in zip(low.chunk(2, -1) if self._back[1:] else [low], self._back, strict=True):
            spectrum.addcmul_(part, factor)
        return _as_real(torch.fft.ifftn(spectrum.flatten(2, 3), dim=self.dims))


def _as_complex(x: Tensor) -> Tensor:
    if not x.is_contiguous() or x.storage_offset() % 2:
        x = x.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(x.view(-1, 2)).view(*x.shape[:-1], -1)


def _as_real(z: Tensor) -> Tensor:
    return torch.view_as_real(z).flatten(-2)
