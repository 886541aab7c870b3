"""Forward differences: the transform of the paper's Algorithms 2 and 4."""

from functools import partial

import torch
from torch import Tensor

from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.geometry import BORDERS, Layout, unit_grids
from fsr_torch.core.matrices.filters import Differences, differences, transposed_differences
from fsr_torch.operators.transform import Transform, WithAdjoint
from fsr_torch.support.checks import check_choice, check_images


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

    def extra_repr(self) -> str:
        return f"padding={self.padding!r}"

    def _adjoint(self, v: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return transposed_differences(v, self.padding == "circular")
        return WithAdjoint.apply(v, *self._maps()[::-1])

    def _bands(self, axes: int) -> int:
        return axes

    def _linear(self, x: Tensor) -> Elementary:
        padding = "circular" if self.padding == "circular" else "replicate"
        return Elementary(
            Differences, Layout(padding, unit_grids(x.shape[2:]), self._bands(x.ndim - 2)), (), self._cache
        )

    def _maps(self) -> list[partial[Tensor]]:
        """T and Tᵀ."""
        wraps = self.padding == "circular"
        return [partial(differences, wraps=wraps), partial(transposed_differences, wraps=wraps)]


class _AnchoredGradient(Gradient):
    """In a penalty it has one more band, which holds the mean of a channel that y does not show."""

    def _bands(self, axes: int) -> int:
        return axes + 1


def gradient_for(wraps: bool, anchored: bool = False) -> Gradient:
    """Gradients that wrap around only if the operator does."""
    return (_AnchoredGradient if anchored else Gradient)("circular" if wraps else "replicate")


def _plain_differences(x: Tensor, wraps: bool) -> Tensor:
    bands = [x.diff(dim=dim, append=x.narrow(dim, 0 if wraps else -1, 1)) for dim in range(2, x.ndim)]
    return torch.stack(bands, 2)
