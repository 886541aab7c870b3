"""Any set of circular convolutions: Theorem 1 in full."""

import torch
from torch import Tensor

from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.fourier import filter_spectra, power
from fsr_torch.core.geometry import Layout, unit_grids
from fsr_torch.core.matrices.diagonal import EPSILON
from fsr_torch.core.matrices.filters import Filters, filtered, transposed_filtered
from fsr_torch.operators.transform import Transform
from fsr_torch.support.checks import check_device, check_float, check_images, keep
from fsr_torch.support.complex import by_parts
from fsr_torch.support.tensors import Size, working

_FAINT = 0.01
"""A gain below this share of the sum of all taps' sizes."""


class FilterBank(Transform):
    """Convolve each channel with F filters, circularly and about index `k // 2`: (B, C, …) to (B, C, F, …).

    Filters may all vanish at some frequency, where Ψ is then 1e8, so a CPU solves in float64.

    Args:
        filters: (F, kh, kw), or (F, kd, kh, kw) for volumes. An `nn.Parameter` is learned.

    Example:
        >>> bank = fsr.FilterBank(torch.nn.Parameter(torch.randn(8, 3, 3)))
        >>> fsr.solve(torch.rand(1, 1, 8, 8), None, fsr.Resize(2), 0.01, bank).square().sum().backward()
        >>> bank.filters.grad.shape
        torch.Size([8, 3, 3])
    """

    filters: Tensor
    padding = "circular"
    _is_known = False  # its matrix takes no batch of filters, as `vmap` would give it

    def __init__(self, filters: Tensor) -> None:
        super().__init__()
        check_float("filters", filters)
        if filters.ndim not in (3, 4) or filters.numel() == 0:
            raise ValueError(
                f"filters must have shape (F, kh, kw) or (F, kd, kh, kw), got {tuple(filters.shape)}"
            )
        keep(self, "filters", filters)

    def forward(self, x: Tensor) -> Tensor:
        if isinstance(x, Tensor) and x.is_complex():
            return by_parts(self.forward, x)
        check_images("x", x)
        return filtered(working(x), self._spectra(x.shape[2:], x)).to(x.dtype)

    def extra_repr(self) -> str:
        return f"filters={tuple(self.filters.shape)}"

    def _adjoint(self, v: Tensor) -> Tensor:
        if v.is_complex():
            return by_parts(self._adjoint, v)
        return transposed_filtered(working(v), self._spectra(v.shape[3:], v)).to(v.dtype)

    def _bands(self, axes: int) -> int:
        return len(self.filters)

    def _axes(self, v: Tensor) -> int:
        return self.filters.ndim - 1

    def _linear(self, x: Tensor) -> Elementary:
        self._check_size(x.shape[2:], x)
        layout = Layout(self.padding, unit_grids(x.shape[2:]), len(self.filters))
        return Elementary(Filters, layout, (self.filters,), self._cache)

    def _invert(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """An x and a constant picture b with (TᵀT + ε) x + b = Tᵀ v."""
        spectra = self._spectra(v.shape[3:], v)
        energy = power(spectra).sum(0)
        scale = self.filters.detach().abs().sum()
        # What rounding leaves of a zero would be multiplied by 1e8.
        kept = energy > (torch.finfo(v.dtype).eps * scale).square()
        # Where the filters all but miss a constant, the mean is solved apart, as under `Gradient`.
        faint = energy.flatten()[0] < (_FAINT * scale).square()
        kept.view(-1)[0] = ~faint
        means = (v.mean(tuple(range(3, v.ndim))) * self.filters.flatten(1).sum(1).to(v.dtype)).sum(2) * faint
        x = transposed_filtered(v, spectra * (kept / (energy + EPSILON)))
        return x, means.view(*x.shape[:2], *[1] * (x.ndim - 2)).expand_as(x)

    def _spectra(self, size: Size, like: Tensor) -> Tensor:
        self._check_size(size, like)
        return filter_spectra(self.filters.to(working(like.new_empty(0)).dtype), size).contiguous()

    def _check_size(self, size: Size, x: Tensor) -> None:
        check_device("the filter bank", self.filters, "the picture", x)
        if len(size) != self.filters.ndim - 1:
            raise ValueError(
                f"filters of shape {tuple(self.filters.shape)} do not fit pictures of size {tuple(size)}; "
                "expected (F, kh, kw) for images and (F, kd, kh, kw) for volumes"
            )
