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
        last, scale = axes[-1], axes[-1].scale
        # An odd scale alternates between starting on a real and on an imaginary part, so it needs two
        # spectra: together they are the spectrum of c at the full width. An even scale never leaves the grid.
        placed = fold(stencil, [axis.size for axis in axes], [axis.start for axis in axes])
        pairs = torch.complex(placed, placed.roll(-1, -1)) if scale % 2 else _as_complex(placed)
        spectrum = torch.fft.fftn(pairs, dim=self.dims).unflatten(-1, (-1, last.size // 2))
        self._aliases = math.prod(axis.scale for axis in axes[:-1]) * pairs.shape[-1] // last.outputs
        spectrum = spectrum.unflatten(2, (axes[0].scale, -1)).movedim(-2, 0)
        self._back = (spectrum / (1 + scale % 2)).contiguous().unbind()
        self._forth = [
            part.unbind(2) for part in (spectrum.conj() / self._aliases).resolve_conj().contiguous()
        ]

    @cached_property
    def _values(self) -> Tensor:
        """The Gram matrix's whole spectrum, repeated for real and imaginary parts."""
        half = self.circulant.values
        other = half[..., 1 : (self.low[-1] + 1) // 2].flip(self.dims)
        whole = torch.cat([half, other.roll((1,) * (len(self.low) - 1), self.dims[:-1])], -1)
        return torch.stack([whole, whole], -1).flatten(-2)

    def apply(self, x: Tensor) -> Tensor:
        return self._decimate(self._transform(x)).real.contiguous()

    def adjoint(self, w: Tensor) -> Tensor:
        low, like = torch.fft.fftn(w, dim=self.dims), self._back[0]
        return self._finish(like.new_zeros(*w.shape[:2], *like.shape[2:]), low)

    def solve(
        self, y: Tensor, prior: Tensor, mu: Tensor, cg: CG, need_w: bool, out: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        spectrum = self._transform(prior)
        r = self._decimate(spectrum)
        r = torch.complex(y - r.real, y.new_zeros(()))
        low = torch.fft.fftn(r, dim=self.dims).contiguous()
        torch.view_as_real(low).flatten(-2).div_(self._values + mu)
        w = torch.fft.ifftn(low, dim=self.dims).real.contiguous() if need_w else None
        x = self._finish(spectrum, low)
        return x if out is None else out.copy_(x), w

    def _transform(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(_as_complex(x), dim=self.dims).unflatten(2, (self.axes[0].scale, -1))

    def _decimate(self, spectrum: Tensor) -> Tensor:
        """S (c ⋆ z), of which A x is the real part."""
        blocks, sums = spectrum.unbind(2), []
        for factors in self._forth:
            total = blocks[0] * factors[0]
            for block, factor in zip(blocks[1:], factors[1:], strict=True):
                total.addcmul_(block, factor)
            sums.append(total)
        low = sums[0] if len(sums) == 1 else torch.cat(sums, -1)
        for dim, n in zip(self.dims[1:], self.low[1:], strict=True):
            first, *rest = low.split(n, dim)
            low = sum(rest, first)
        return torch.fft.ifftn(low, dim=self.dims)

    def _finish(self, spectrum: Tensor, low: Tensor) -> Tensor:
        """Add Aᵀ w to `spectrum`, given the spectrum of w, and go back to samples."""
        for dim in self.dims[1:-1]:
            low = wrap(low, dim, 0, spectrum.shape[dim])
        width = spectrum.shape[-1]
        for i, factor in enumerate(self._back):
            spectrum.addcmul_(wrap(low, -1, i * width, (i + 1) * width).unsqueeze(2), factor)
        return torch.view_as_real(torch.fft.ifftn(spectrum.flatten(2, 3), dim=self.dims)).flatten(-2)


def _as_complex(x: Tensor) -> Tensor:
    if not x.is_contiguous() or x.storage_offset() % 2:
        x = x.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(x.view(-1, 2)).view(*x.shape[:-1], -1)
