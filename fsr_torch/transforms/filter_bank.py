"""Any set of circular convolutions: Theorem 1 in full."""

import torch
from torch import Tensor

from fsr_torch._checks import check_device, check_float, check_images, keep
from fsr_torch._forms import Form, Pairs
from fsr_torch._tensors import Size, fold, working
from fsr_torch.operators.routes.grams import power
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.metric import EPSILON, Metric


class FilterBank(Transform):
    """Convolve each channel with F filters, circularly and about index `k // 2`: (B, C, …) to (B, C, F, …).

    Filters may all vanish at some frequency, where Ψ is then 1e8, so the solve runs in float64.

    Args:
        filters: (F, kh, kw), or (F, kd, kh, kw) for volumes. An `nn.Parameter` is learned.

    Example:
        >>> bank = fsr.FilterBank(torch.nn.Parameter(torch.randn(8, 3, 3)))
        >>> fsr.solve(torch.rand(1, 1, 8, 8), None, fsr.Resize(2), 0.01, bank).square().sum().backward()
        >>> bank.filters.grad.shape
        torch.Size([8, 3, 3])
    """

    filters: Tensor
    _needs_float64 = True

    def __init__(self, filters: Tensor) -> None:
        super().__init__()
        check_float("filters", filters)
        if filters.ndim not in (3, 4) or filters.numel() == 0:
            raise ValueError(
                f"filters must have shape (F, kh, kw) or (F, kd, kh, kw), got {tuple(filters.shape)}"
            )
        keep(self, "filters", filters)

    def forward(self, x: Tensor) -> Tensor:
        check_images("x", x)
        self._check(x.shape[2:], x)
        return _analyse(self.filters, working(x)).to(x.dtype)

    def adjoint(self, v: Tensor) -> Tensor:
        self._check_bands(v, len(self.filters), self.filters.ndim - 1)
        size, exact = v.shape[3:], working(v)
        self._check(size, v)
        dims = tuple(range(-len(size), 0))
        spectra = torch.fft.rfftn(_place(self.filters, size, exact), dim=dims)
        total = (torch.fft.rfftn(exact, dim=dims) * spectra.conj()).sum(2)
        return torch.fft.irfftn(total, size, dims).to(v.dtype)

    def extra_repr(self) -> str:
        return f"filters={tuple(self.filters.shape)}"

    def _metric(self, size: Size, like: Tensor) -> Metric:
        self._check(size, like)
        spectra = torch.fft.fftn(_place(self.filters.detach(), size, like), dim=tuple(range(-len(size), 0)))
        return Metric(power(spectra).sum(0)[None, None] + EPSILON, True, Form((self.filters,), _pairing))

    def _check(self, size: Size, like: Tensor) -> None:
        check_device("the filter bank", self.filters, "the picture", like)
        if len(size) != self.filters.ndim - 1:
            raise ValueError(
                f"filters of shape {tuple(self.filters.shape)} do not fit pictures of size {tuple(size)}; "
                "expected (F, kh, kw) for images and (F, kd, kh, kw) for volumes"
            )


def _place(filters: Tensor, size: Size, like: Tensor) -> Tensor:
    return fold(filters.to(like.dtype), size, [-(k // 2) for k in filters.shape[1:]])


def _analyse(filters: Tensor, x: Tensor) -> Tensor:
    size, dims = x.shape[2:], tuple(range(2 - x.ndim, 0))
    spectra = torch.fft.rfftn(_place(filters, size, x), dim=dims)
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=dims)[:, :, None] * spectra, size, dims)


def _pairing(pairs: Pairs, filters: Tensor) -> Tensor:
    """Σ ⟨u, TᵀT v⟩."""
    return torch.stack([(_analyse(filters, u) * _analyse(filters, v)).sum() for u, v in pairs]).sum()
