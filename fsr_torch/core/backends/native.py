"""The C++ back end, for float32 images on the CPU."""

from ctypes import CDLL
from functools import lru_cache

import torch
from torch import Tensor, nn

from fsr_torch import native
from fsr_torch.core.backends.portable import Backend
from fsr_torch.core.geometry import Axes
from fsr_torch.core.products.blur import BlurProducts
from fsr_torch.core.products.cosine import CosineBasis
from fsr_torch.core.products.features import FeatureGeometry, FusedFeatures
from fsr_torch.core.products.native_blur import NativeBlur
from fsr_torch.native import layers, sampling
from fsr_torch.native.features import NativeFeatures
from fsr_torch.native.fourier import Cosines, can_transform
from fsr_torch.support.tensors import Size


class NativeBackend(Backend):
    name = "C++"
    dtypes = (torch.float32,)
    is_traceable = False

    def __init__(self, library: CDLL) -> None:
        self._library = library

    def blur(self, stencil: Tensor, axes: Axes) -> BlurProducts:
        return NativeBlur(self._library, stencil, axes) if len(axes) == 2 else super().blur(stencil, axes)

    def banded(self, index: Tensor, weights: Tensor, x: Tensor, dim: int, base: Tensor | None) -> Tensor:
        return native.banded(self._library, index, weights, x, dim, base)

    def features(self, size: Size, taps: int, geometry: FeatureGeometry) -> FusedFeatures | None:
        return _features(self._library, size, taps, geometry)

    def dot(self, u: Tensor, v: Tensor, dims: Size) -> Tensor:
        return native.dot(self._library, u, v, dims[0])

    def cosines(self, size: Size, like: Tensor) -> CosineBasis | Cosines:
        if len(size) == 2 and can_transform(size):
            return Cosines(self._library, size)
        return super().cosines(size, like)

    def spline(self, places: Tensor, size: Size) -> sampling.NativeSpline:
        return sampling.NativeSpline(self._library, places, size)

    def apply_stencil(self, stencil: Tensor, planes: Tensor) -> Tensor:
        return sampling.apply_stencil(self._library, stencil, planes)

    def convolve(self, layer: nn.Module, x: Tensor, plus: Tensor | None, rectify: bool) -> Tensor:
        out = layers.convolve(self._library, layer, x, plus, rectify)
        return super().convolve(layer, x, plus, rectify) if out is None else out


@lru_cache(maxsize=32)
def _features(library: CDLL, size: Size, taps: int, geometry: FeatureGeometry) -> NativeFeatures | None:
    """It holds nothing of a kernel, so all layers of one shape share it."""
    if not can_transform(tuple(n + 2 * geometry.margin for n in size)):
        return None
    sources = torch.cat([geometry.sources(n, "cpu") for n in size])
    return NativeFeatures(library, size, sources, geometry.scale, taps, geometry.start(taps))
