"""A periodic blur through complex FFTs of half the width: the CPU route for small pictures and big kernels.

Two neighbouring samples read as one complex number z, with no copy. Then A x = Re(S (c ⋆ z)), where the
complex stencil c pairs neighbouring taps. Complex FFTs of z take less than half the time of real ones of x.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from fsr_torch._tensors import fold, wrap
from fsr_torch.operators.geometry import Axes
from fsr_torch.operators.routes.base import Periodic
from fsr_torch.operators.routes.cg import CG


class Packed(Periodic):
    """Spectra of z are held as (B, C, first-axis alias, …), so that the aliases are contiguous blocks."""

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

    def apply(self, x: Tensor) -> Tensor:
        return self._decimate(self._transform(x)).real * self._gain

    def adjoint(self, w: Tensor) -> Tensor:
        low, like = torch.fft.fftn(w, dim=self.dims), self._back[0]
        return self._finish(like.new_zeros(*w.shape[:2], *like.shape[2:]), low)

    def solve(
        self, y: Tensor, prior: Tensor, mu: Tensor, cg: CG, need_w: bool, out: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        spectrum = self._transform(prior)
        r = self._decimate(spectrum)
        real, imaginary = torch.view_as_real(r).unbind(-1)
        torch.sub(y, real, alpha=self._gain, out=real)
        imaginary.zero_()
        low = torch.fft.fftn(r, dim=self.dims).contiguous()
        _as_real(low).div_(self._values + mu)
        w = torch.fft.ifftn(low, dim=self.dims).real.contiguous() if need_w else None
        x = self._finish(spectrum, low)
        return x if out is None else out.copy_(x), w

    @cached_property
    def _values(self) -> Tensor:
        """The Gram matrix's whole spectrum, repeated for real and imaginary parts."""
        total = self._alias([part.unbind(2) for part in self._back]).real
        mirrored = total.flip(self.dims).roll((1,) * len(self.dims), self.dims)  # from taking the real part
        values = (total + mirrored).mul_(self._gain * math.prod(self.low) / 2)
        return _as_real(torch.complex(values, values).contiguous())

    def _transform(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(_as_complex(x), dim=self.dims)
        return spectrum.view(*spectrum.shape[:2], self.axes[0].scale, -1, *spectrum.shape[3:])

    def _decimate(self, spectrum: Tensor) -> Tensor:
        """S (c ⋆ z) / gain, of which A x is the real part."""
        low = self._alias([spectrum.unbind(2)] * len(self._forth))
        return torch.fft.ifftn(low, dim=self.dims, norm="forward")

    def _alias(self, parts: list[tuple[Tensor, ...]]) -> Tensor:
        """Multiply by c's conjugate spectrum, and add the frequencies that decimation lays on each other."""
        sums = []
        for blocks, factors in zip(parts, self._forth, strict=True):
            total = blocks[0] * factors[0]
            for block, factor in zip(blocks[1:], factors[1:], strict=True):
                total.addcmul_(block, factor)
            sums.append(total)
        low = sums[0] if len(sums) == 1 else torch.cat(sums, -1)
        for dim, n in zip(self.dims[1:], self.low[1:], strict=True):
            if low.shape[dim] > n:
                first, *rest = low.chunk(low.shape[dim] // n, dim)
                low = sum(rest, first)
        return low

    def _finish(self, spectrum: Tensor, low: Tensor) -> Tensor:
        """Add Aᵀ w to `spectrum`, given the spectrum of w, and go back to samples."""
        for dim in self.dims[1:-1]:
            low = wrap(low, dim, 0, spectrum.shape[dim])
        width, low = spectrum.shape[-1], low.unsqueeze(2)
        for i, factor in enumerate(self._back):
            spectrum.addcmul_(wrap(low, -1, i * width, (i + 1) * width), factor)
        return _as_real(torch.fft.ifftn(spectrum.flatten(2, 3), dim=self.dims))


def _as_complex(x: Tensor) -> Tensor:
    if not x.is_contiguous() or x.storage_offset() % 2:
        x = x.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(x.view(-1, 2)).view(*x.shape[:-1], -1)


def _as_real(z: Tensor) -> Tensor:
    return torch.view_as_real(z).flatten(-2)
