"""Any periodic blur, in a few large FFTs: the route for accelerators, and for what no other route takes."""

import math

import torch
from torch import Tensor

from fsr_torch._tensors import fold, wrap
from fsr_torch.operators.geometry import Axes
from fsr_torch.operators.routes.base import Periodic


class Fourier(Periodic):
    """High-resolution spectra are halves, as from `rfftn`; low-resolution ones are whole."""

    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        super().__init__(stencil, axes)
        self.size = tuple(axis.size for axis in axes)
        placed = fold(stencil, self.size, [axis.start for axis in axes])
        self.adjoint_spectrum = torch.fft.rfftn(placed, dim=self.dims)
        self.spectrum = self.adjoint_spectrum.conj().resolve_conj()

    def alias(self, half: Tensor) -> Tensor:
        """Decimation: average the frequencies that land on each other."""
        *leading, last = self.axes
        for dim, axis in enumerate(leading, 2):
            if axis.scale > 1:
                half = half.unflatten(dim, (axis.scale, -1)).sum(dim)
        # The missing half is the conjugate at the negated frequency.
        other = half[..., 1 : (last.size + 1) // 2].flip(self.dims).conj()
        whole = torch.cat([half, other.roll((1,) * len(leading), self.dims[:-1])], -1)
        return whole.unflatten(-1, (last.scale, -1)).sum(-2) / math.prod(axis.scale for axis in self.axes)

    def spread(self, low: Tensor, factor: Tensor) -> Tensor:
        """Zero insertion, which repeats the spectrum, and then a product with `factor`."""
        low = wrap(low, -1, 0, factor.shape[-1])
        for dim in reversed(range(2, low.ndim - 1)):
            low, factor = low.unsqueeze(dim), factor.unflatten(dim, (self.axes[dim - 2].scale, -1))
        product = low * factor
        return product.reshape(*product.shape[:2], *self.size[:-1], -1)

    def to_space(self, low: Tensor) -> Tensor:
        size = low.shape[2:]
        return torch.fft.irfftn(low[..., : size[-1] // 2 + 1], size, self.dims)

    def apply(self, x: Tensor) -> Tensor:
        return self.to_space(self.alias(torch.fft.rfftn(x, dim=self.dims).mul_(self.spectrum)))

    def adjoint(self, w: Tensor) -> Tensor:
        low = torch.fft.fftn(w, dim=self.dims)
        return torch.fft.irfftn(self.spread(low, self.adjoint_spectrum), self.size, self.dims)
