"""Forward differences: the transform of the paper's Algorithms 2 and 4."""

from functools import partial

import torch
from torch import Tensor

from fsr_torch._checks import check_choice, check_float, check_images
from fsr_torch.core.autograd.penalties import Differences
from fsr_torch.core.geometry import BORDERS
from fsr_torch.transforms.base import Transform, WithAdjoint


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
        check_choice("padding", padding, BORDERS)
        self.padding = padding

    def forward(self, x: Tensor) -> Tensor:
        check_images("x", x, complex_too=True)
        if torch.compiler.is_compiling():
            return _plain_differences(x, self.padding == "circular")
        return WithAdjoint.apply(x, *self._maps())

    def adjoint(self, v: Tensor) -> Tensor:
        check_float("v", v, complex_too=True)
        axes = 3 if v.ndim == 6 else 2
        self._check_bands(v, axes, axes)
        if torch.compiler.is_compiling():
            return _transposed(v, self.padding == "circular")
        return WithAdjoint.apply(v, *self._maps()[::-1])

    def extra_repr(self) -> str:
        return f"padding={self.padding!r}"

    def _penalty(self, x: Tensor, periodic: bool = False) -> Differences:
        return Differences(periodic or self.padding == "circular")

    def _maps(self) -> list[partial[Tensor]]:
        """T and Tᵀ, written straight into the result: a third of the passes of `roll` and `stack`."""
        return [
            partial(function, wraps=self.padding == "circular") for function in (_differences, _transposed)
        ]


class _AnchoredGradient(Gradient):
    """Its penalty also holds the mean of a channel that y does not show."""

    def _penalty(self, x: Tensor, periodic: bool = False) -> Differences:
        return Differences(periodic or self.padding == "circular", anchored=True)


def gradient_for(wraps: bool, anchored: bool = False) -> Gradient:
    """Gradients that wrap around only if the operator does."""
    return (_AnchoredGradient if anchored else Gradient)("circular" if wraps else "replicate")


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
