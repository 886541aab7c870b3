"""Forward differences: the transform of the paper's Algorithms 2 and 4."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.geometry import BORDERS, Layout, unit_grids
from fsr_torch.core.matrices.filters import Differences, Spacing, differences, transposed_differences
from fsr_torch.operators.transform import Transform, WithAdjoint
from fsr_torch.support.checks import check_choice, check_images, each, per_axis, real


class Gradient(Transform):
    """x[i + 1] − x[i] along each axis: (B, C, H, W) to (B, C, 2, H, W), and volumes to (B, C, 3, D, H, W).

    Args:
        padding: "circular" takes the last difference across the border. With any other padding that an
            operator accepts, the last difference is 0. Pass your operator's.
        spacing: A pixel's or voxel's length on each axis, which divides the differences. Give the lengths
            relative to the shortest, as in (2.5, 1, 1), so that μ keeps its meaning.

    Example:
        >>> x = torch.tensor([[[[1.0, 2.0, 4.0]]]])
        >>> fsr.Gradient()(x)[0, 0, 1], fsr.Gradient("replicate")(x)[0, 0, 1]
        (tensor([[ 1.,  2., -3.]]), tensor([[1., 2., 0.]]))
    """

    spacing: float | Spacing = 1.0

    def __init__(self, padding: str = "circular", *, spacing: float | Sequence[float] = 1.0) -> None:
        super().__init__()
        check_choice("padding", padding, BORDERS)
        self.padding = padding
        self.spacing = checked_spacing(spacing)

    def forward(self, x: Tensor) -> Tensor:
        check_images("x", x, complex_too=True)
        if torch.compiler.is_compiling():
            return _plain_differences(x, self.padding == "circular", self._spacing(x.ndim - 2))
        return WithAdjoint.apply(x, *self._maps(x.ndim - 2))

    def extra_repr(self) -> str:
        return f"padding={self.padding!r}" + ("" if self.spacing == 1 else f", spacing={self.spacing}")

    def _adjoint(self, v: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return transposed_differences(v, self.padding == "circular", self._spacing(v.ndim - 3))
        return WithAdjoint.apply(v, *self._maps(v.ndim - 3)[::-1])

    def _bands(self, axes: int) -> int:
        return axes

    def _linear(self, x: Tensor) -> Elementary:
        padding = "circular" if self.padding == "circular" else "replicate"
        options = Differences.options(self._spacing(x.ndim - 2))
        layout = Layout(padding, unit_grids(x.shape[2:]), self._bands(x.ndim - 2), options=options)
        return Elementary(Differences, layout, (), self._cache)

    def _spacing(self, axes: int) -> Spacing:
        return per_axis("spacing", self.spacing, axes)

    def _maps(self, axes: int) -> list[partial[Tensor]]:
        """T and Tᵀ."""
        wraps, spacing = self.padding == "circular", self._spacing(axes)
        return [partial(f, wraps=wraps, spacing=spacing) for f in (differences, transposed_differences)]


class _AnchoredGradient(Gradient):
    """In a penalty it has one more band, which holds the mean of a channel that y does not show."""

    def _bands(self, axes: int) -> int:
        return axes + 1


def checked_spacing(spacing: float | Sequence[float]) -> float | Spacing:
    return each(spacing, lambda length: real("spacing", length, above=0))


def gradient_for(wraps: bool, anchored: bool = False) -> Gradient:
    """Gradients that wrap around only if the operator does."""
    return (_AnchoredGradient if anchored else Gradient)("circular" if wraps else "replicate")


def _plain_differences(x: Tensor, wraps: bool, spacing: Spacing) -> Tensor:
    bands = [x.diff(dim=dim, append=x.narrow(dim, 0 if wraps else -1, 1)) for dim in range(2, x.ndim)]
    return torch.stack([band / length for band, length in zip(bands, spacing, strict=True)], 2)
