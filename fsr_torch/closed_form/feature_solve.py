"""What the feature layers compute: pad y, solve against its nearest-neighbour enlargement, and crop."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.closed_form.functional import solve
from fsr_torch.core.backends import backend_for
from fsr_torch.core.products.features import FeatureGeometry, FusedFeatures
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.support.cache import Cache
from fsr_torch.support.compat import may_transform, refuse_old_vmap
from fsr_torch.support.modes import tracing
from fsr_torch.support.tensors import cast, needs_graph, no_autocast, replicate, working


def solve_features(y: Tensor, kernel: Tensor, mu: Tensor, geometry: FeatureGeometry, cache: Cache) -> Tensor:
    """y is (B, C, h, w). The kernel, (1, C, k, k), and μ, (1, C, 1, 1), have the dtype of `working(y)`."""
    if not tracing() and not may_transform() and (backend := backend_for(kernel)) is backend_for(mu):
        readable = y if y.dtype in backend.dtypes else working(y)
        fused = backend.features(tuple(y.shape[2:]), kernel.shape[-1], geometry)
        if fused is not None and backend_for(readable) is backend:
            if needs_graph(y, kernel, mu):
                return cast(_Fused.apply(fused, geometry, readable, kernel, mu), y.dtype)
            return cast(fused.solve(readable, kernel, mu)[0], y.dtype)
    op = cache.derive(kernel, geometry, lambda: _operator(kernel.clone(), geometry), [kernel])
    return _plain(y, op, mu, geometry)


def _plain(y: Tensor, op: BlurDownsample, mu: Tensor, geometry: FeatureGeometry) -> Tensor:
    padded = _padded(working(y), geometry)
    prior = padded if geometry.scale == 1 else F.interpolate(padded, scale_factor=geometry.scale)
    x = solve(padded, prior, op, mu)
    cut = geometry.scale * geometry.margin
    return cast(x[..., cut:-cut, cut:-cut].contiguous() if cut else x, y.dtype)


def _operator(kernel: Tensor, geometry: FeatureGeometry) -> BlurDownsample:
    return BlurDownsample(kernel, geometry.scale, offset=geometry.offset)


def _padded(y: Tensor, geometry: FeatureGeometry) -> Tensor:
    """`F.pad` on all four sides, which here takes any margin, and has a deterministic backward on CUDA."""
    if not geometry.margin:
        return y
    if geometry.padding == "replicate":
        return replicate(y, [geometry.margin] * 4)
    if geometry.padding == "zeros":
        return F.pad(y, [geometry.margin] * 4)
    for dim, size in enumerate(y.shape[2:], 2):
        y = y.index_select(dim, geometry.sources(size, y.device))
    return y


class _Fused(torch.autograd.Function):
    """`_plain` as one step of a back end."""

    @staticmethod
    def forward(ctx: Any, fused: FusedFeatures, geometry: FeatureGeometry, *inputs: Tensor) -> Tensor:
        x, kept = fused.solve(*inputs)
        ctx.fused, ctx.geometry = fused, geometry
        ctx.save_for_backward(*inputs, *kept)
        return x

    @staticmethod
    def backward(ctx: Any, by_x: Tensor) -> tuple[Tensor | None, ...]:
        refuse_old_vmap(by_x)
        y, kernel, mu, *kept = ctx.saved_tensors
        if not torch.is_grad_enabled() and not may_transform() and by_x.dtype in backend_for(by_x).dtypes:
            return None, None, *ctx.fused.gradients(by_x, y, kernel, mu, *kept)

        # These gradients are to be differentiated or recorded, which takes the plain form.
        def plain(y: Tensor, kernel: Tensor, mu: Tensor) -> Tensor:
            return _plain(y, _operator(kernel, ctx.geometry), mu, ctx.geometry)

        with no_autocast(y):
            return None, None, *torch.func.vjp(plain, y, kernel, mu)[1](by_x)
