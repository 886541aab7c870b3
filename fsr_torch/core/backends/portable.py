"""The portable back end, which also defines what a back end offers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fsr_torch.core.geometry import Axes, Layout
from fsr_torch.core.products import spline
from fsr_torch.core.products.blur import BlurProducts, LiveBlur
from fsr_torch.core.products.cosine import CosineBasis
from fsr_torch.core.products.features import FeatureGeometry, FusedFeatures
from fsr_torch.core.products.fourier_blur import fourier_blur
from fsr_torch.core.products.kronecker import Kronecker
from fsr_torch.native.fourier import Cosines
from fsr_torch.native.sampling import NativeSpline
from fsr_torch.support.tensors import Size, along


class Backend:
    """Computes in plain PyTorch, for any tensor. The other back ends replace what they do faster."""

    name = "portable"
    dtypes: tuple[torch.dtype, ...] = ()
    """Those that its own kernels read."""
    is_traceable = True
    """Whether a compiler should get the portable operations. Otherwise it gets one opaque operator."""

    def blur(self, stencil: Tensor, axes: Axes) -> BlurProducts:
        """The products of a blur with that flipped kernel, (B|1, C|1, …), which nobody will edit."""
        return fourier_blur(stencil, axes)

    def live_blur(self, kernel: Tensor, layout: Layout) -> LiveBlur | None:
        """The same for a user's own kernel, if the back end can compute from it without preparation."""
        return None

    def banded(self, index: Tensor, weights: Tensor, x: Tensor, dim: int, base: Tensor | None) -> Tensor:
        """`base` plus a banded matrix times x along one axis. tables.py lays the matrix out."""
        # It gathers each row's few samples, since TF32 would round a matrix product.
        terms = x.index_select(dim, index.flatten()).unflatten(dim, index.shape)
        result = (terms * along(weights, dim - x.ndim)).sum(dim + 1)
        return result if base is None else torch.add(base, result)

    def kronecker(self, bases: Sequence[Sequence[Tensor]]) -> Kronecker:
        """The Gram matrix of an operator that acts on each axis by itself."""
        return Kronecker(bases)

    def features(self, size: Size, taps: int, geometry: FeatureGeometry) -> FusedFeatures | None:
        """A whole feature layer for a y of that size, if the back end has one."""
        return None

    def dot(self, u: Tensor, v: Tensor, dims: Size) -> Tensor:
        """⟨u, v⟩ over the last axes `dims`, which stay as axes of length 1."""
        return (u * v).sum(dims, keepdim=True)

    def cosines(self, size: Size, like: Tensor) -> CosineBasis | Cosines:
        """The cosine transform of pictures of that size."""
        return CosineBasis(size, like)

    def spline(self, places: Tensor, size: Size) -> spline.Spline | NativeSpline:
        """Reads pictures of that size at the places (2, n)."""
        return spline.Spline(places, size)

    def apply_stencil(self, stencil: Tensor, planes: Tensor) -> Tensor:
        """The product of pictures (C, H, W) with a spline's `normal_stencil`."""
        return spline.apply_stencil(stencil, planes)

    def convolve(self, layer: nn.Module, x: Tensor, plus: Tensor | None, rectify: bool) -> Tensor:
        """`layer(x)`, then ReLU if `rectify`, then `plus` added."""
        out = layer(x).relu_() if rectify else layer(x)
        return out if plus is None else out.add_(plus)
