"""The Triton back end, for images on NVIDIA's GPUs."""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from fsr_torch.core.backends.portable import Backend
from fsr_torch.core.geometry import Axes, Layout, blur_axes
from fsr_torch.core.products.blur import BlurProducts, LiveBlur
from fsr_torch.core.products.features import FeatureGeometry, FusedFeatures
from fsr_torch.core.products.kronecker import Kronecker
from fsr_torch.core.triton import resampling
from fsr_torch.core.triton.blur import LaunchPlan, TritonBlur, plan_for
from fsr_torch.core.triton.borders import can_reach
from fsr_torch.core.triton.features import TritonFeatures
from fsr_torch.support.tensors import Size


class TritonBackend(Backend):
    name = "Triton"
    dtypes = torch.float32, torch.float16, torch.bfloat16
    is_traceable = False

    def blur(self, stencil: Tensor, axes: Axes) -> BlurProducts:
        plan = plan_for(axes, flip=False)
        return super().blur(stencil, axes) if plan is None else TritonBlur(stencil, plan, flip=False)

    def live_blur(self, kernel: Tensor, layout: Layout) -> LiveBlur | None:
        plan = _plan(layout, kernel.shape[-len(layout.grids) :])
        return (
            None if plan is None or kernel.dtype not in self.dtypes else TritonBlur(kernel, plan, flip=True)
        )

    def banded(self, index: Tensor, weights: Tensor, x: Tensor, dim: int, base: Tensor | None) -> Tensor:
        return resampling.banded(index, weights, x, dim, base)

    def kronecker(self, bases: Sequence[Sequence[Tensor]]) -> Kronecker:
        return resampling.TritonKronecker(bases) if len(bases) == 2 else super().kronecker(bases)

    def features(self, size: Size, taps: int, geometry: FeatureGeometry) -> FusedFeatures | None:
        return _features(size, taps, geometry)


@lru_cache(maxsize=256)
def _plan(layout: Layout, taps: Size) -> LaunchPlan | None:
    return plan_for(blur_axes(layout, taps), flip=True)


@lru_cache(maxsize=256)
def _features(size: Size, taps: int, geometry: FeatureGeometry) -> TritonFeatures | None:
    scale, _, margin, _ = geometry
    start = geometry.start(taps)
    can_pad = all(can_reach(-margin, n + margin, n) for n in size)
    can_blur = all(can_reach(start, start + taps, scale * (n + 2 * margin)) for n in size)
    return TritonFeatures(size, taps, geometry) if can_pad and can_blur else None
