"""Any set of circular convolutions: Theorem 1 in full."""

import torch
from torch import Tensor

from fsr_torch._checks import check_device, check_float, check_images, keep
from fsr_torch._complex import by_parts
from fsr_torch._tensors import Size, spatial, working
from fsr_torch.core.autograd.penalties import Filters
from fsr_torch.core.fourier import filter_spectra, power
from fsr_torch.core.matrices.metrics import EPSILON
from fsr_torch.transforms.base import Transform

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
    _ill_conditioned = True
    _is_traceable = False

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
        self._check(x.shape[2:], x)
        spectrum = torch.fft.rfftn(working(x), dim=spatial(x))[:, :, None]
        bands = spectrum * filter_spectra(self.filters.to(working(x).dtype), x.shape[2:])
        return torch.fft.irfftn(bands, x.shape[2:], tuple(range(3, x.ndim + 1))).to(x.dtype)

    def adjoint(self, v: Tensor) -> Tensor:
        if isinstance(v, Tensor) and v.is_complex():
            return by_parts(self.adjoint, v)
        return _combine(v, self._spectra(v))

    def extra_repr(self) -> str:
        return f"filters={tuple(self.filters.shape)}"

    def _penalty(self, x: Tensor, periodic: bool = False) -> Filters:
        self._check(x.shape[2:], x)
        return Filters(self.filters)

    def _invert(self, v: Tensor) -> tuple[Tensor, Tensor]:
        spectra = self._spectra(v)
        energy = power(spectra).sum(0)
        scale = self.filters.detach().abs().sum()
        # What rounding leaves of a zero would be multiplied by 1e8.
        kept = energy > (torch.finfo(v.dtype).eps * scale).square()
        # Where the filters all but miss a constant, the mean is solved apart, as under `Gradient`.
        faint = energy.flatten()[0] < (_FAINT * scale).square()
        kept.view(-1)[0] = ~faint
        means = (v.mean(tuple(range(3, v.ndim))) * self.filters.flatten(1).sum(1).to(v.dtype)).sum(2) * faint
        x = _combine(v, spectra * (kept / (energy + EPSILON)))
        return x, means.view(*x.shape[:2], *[1] * (x.ndim - 2)).expand_as(x)

    def _spectra(self, v: Tensor) -> Tensor:
        self._check_bands(v, len(self.filters), self.filters.ndim - 1)
        self._check(v.shape[3:], v)
        return filter_spectra(self.filters.to(working(v[:, :, 0]).dtype), v.shape[3:]).contiguous()

    def _check(self, size: Size, x: Tensor) -> None:
        check_device("the filter bank", self.filters, "the picture", x)
        if len(size) != self.filters.ndim - 1:
            raise ValueError(
                f"filters of shape {tuple(self.filters.shape)} do not fit pictures of size {tuple(size)}; "
                "expected (F, kh, kw) for images and (F, kd, kh, kw) for volumes"
            )


def _combine(v: Tensor, spectra: Tensor) -> Tensor:
    dims = tuple(range(3 - v.ndim, 0))
    total = (torch.fft.rfftn(working(v), dim=dims) * spectra.conj_physical()).sum(2)
    return torch.fft.irfftn(total, v.shape[3:], dims).to(v.dtype)
