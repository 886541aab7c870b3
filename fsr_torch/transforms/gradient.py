"""Forward differences: the transform of the paper's Algorithms 2 and 4."""

import math
from typing import Any

import torch
from torch import Tensor

from fsr_torch._checks import check_choice, check_float, check_images
from fsr_torch._modes import tracing
from fsr_torch._names import PADDINGS
from fsr_torch._tensors import Size, along
from fsr_torch.operators.cache import Cache
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.metric import EPSILON, Metric


class Gradient(Transform):
    """x[i + 1] − x[i] along each axis: (B, C, H, W) to (B, C, 2, H, W), and volumes to (B, C, 3, D, H, W).

    Args:
        padding: "circular" takes the last difference across the border. With any other padding that an
            operator accepts, the last difference is 0. Pass your operator's.

    Example:
        >>> x = torch.tensor([[[[1.0, 2.0, 4.0]]]])
        >>> fsr.Gradient()(x)[0, 0, 1], fsr.Gradient("replicate")(x)[0, 0, 1]
        (tensor([[ 1.,  2., -3.]]), tensor([[1., 2., 0.]]))
    """

    def __init__(self, padding: str = "circular") -> None:
        super().__init__()
        check_choice("padding", padding, (*PADDINGS, "symmetric", "renormalize"))
        self.padding = padding
        self._cache = Cache()

    def forward(self, x: Tensor) -> Tensor:
        check_images("x", x)
        if tracing():
            return _plain_differences(x, self.padding == "circular")
        return _Differences.apply(x, self.padding == "circular", False)

    def adjoint(self, v: Tensor) -> Tensor:
        check_float("v", v)
        axes = 3 if v.ndim == 6 else 2
        self._check_bands(v, axes, axes)
        if tracing():
            return _transposed(v, self.padding == "circular")
        return _Differences.apply(v, self.padding == "circular", True)

    def extra_repr(self) -> str:
        return f"padding={self.padding!r}"

    def _metric(self, size: Size, like: Tensor) -> Metric:
        periodic = self.padding == "circular"
        key = (size, periodic, like.dtype, like.device)
        return self._cache.get(key, lambda: Metric(_laplacian(size, periodic, like), periodic))

    def _spectrum(self, size: Size, like: Tensor) -> Tensor:
        return _laplacian(size, True, like)


def gradient_for(wraps: bool) -> Gradient:
    """Gradients that wrap around only if the operator does."""
    return Gradient("circular" if wraps else "replicate")


def _laplacian(size: Size, periodic: bool, like: Tensor) -> Tensor:
    values = like.new_full((1, 1, *(1,) * len(size)), EPSILON)
    for dim, n in enumerate(size, -len(size)):
        k = torch.arange(n, dtype=like.dtype, device=like.device)
        cycles = torch.minimum(k, n - k) / n if periodic else k / (2 * n)
        values = values + along((2 * torch.sin(math.pi * cycles)).square(), dim)
    return values


class _Differences(torch.autograd.Function):
    """T v or Tᵀ v, written straight into the result: a third of the passes of `roll` and `stack`."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, wraps: bool, transposed: bool) -> Tensor:
        ctx.wraps, ctx.transposed = wraps, transposed
        return _transposed(v, wraps) if transposed else _differences(v, wraps)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None, None]:
        return _Differences.apply(g, ctx.wraps, not ctx.transposed), None, None


def _differences(x: Tensor, wraps: bool) -> Tensor:
    out = x.new_empty(*x.shape[:2], x.ndim - 2, *x.shape[2:])
    for dim, band in enumerate(out.unbind(2), 2):
        n = x.shape[dim] - 1
        torch.sub(x.narrow(dim, 1, n), x.narrow(dim, 0, n), out=band.narrow(dim, 0, n))
        band.select(dim, n).copy_(x.select(dim, 0) - x.select(dim, n) if wraps else x.new_zeros(()))
    return out


def _plain_differences(x: Tensor, wraps: bool) -> Tensor:
    bands = [x.diff(dim=dim, append=x.narrow(dim, 0 if wraps else -1, 1)) for dim in range(2, x.ndim)]
    return torch.stack(bands, 2)


def _transposed(v: Tensor, wraps: bool) -> Tensor:
    out = v.new_zeros(*v.shape[:2], *v.shape[3:])
    for dim, band in enumerate(v.unbind(2), 2):
        n = band.shape[dim] - 1
        out.narrow(dim, 1, n).add_(band.narrow(dim, 0, n))
        if wraps:
            out.sub_(band).select(dim, 0).add_(band.select(dim, n))
        else:
            out.narrow(dim, 0, n).sub_(band.narrow(dim, 0, n))
    return out
