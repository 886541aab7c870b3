"""What the feature layers compute: pad y, solve against its nearest-neighbour enlargement, and crop."""

from ctypes import CDLL
from functools import lru_cache
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch import native
from fsr_torch.closed_form.functional import solve
from fsr_torch.core.geometry import extend
from fsr_torch.native.features import NativeFeatures
from fsr_torch.native.fourier import can_transform
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.support.cache import Cache
from fsr_torch.support.compat import may_transform, refuse_old_vmap
from fsr_torch.support.modes import tracing
from fsr_torch.support.tensors import Size, no_autocast, replicate


class Sampling(NamedTuple):
    """`scale` and `offset` are as in `BlurDownsample`. `F.pad` adds `margin` samples a side, in `mode`."""

    scale: int
    offset: int
    margin: int
    mode: str


def solve_features(y: Tensor, kernel: Tensor, mu: Tensor, sampling: Sampling, cache: Cache) -> Tensor:
    """y is (B, C, h, w), the kernel (1, C, k, k) and μ (1, C, 1, 1), in one dtype and without autocast."""
    if not tracing() and not may_transform() and (library := native.kernel_for(y)) is not None:
        size = tuple(y.shape[2:])
        if native.kernel_for(kernel) and can_transform(tuple(n + 2 * sampling.margin for n in size)):
            return _Fused.apply(_native(library, size, kernel.shape[-1], sampling), sampling, y, kernel, mu)
    op = cache.derive(y, sampling, lambda: _operator(kernel.clone(), sampling), [kernel])
    return _plain(y, op, mu, sampling)


def _plain(y: Tensor, op: BlurDownsample, mu: Tensor, sampling: Sampling) -> Tensor:
    scale, _, margin, mode = sampling
    padded = _padded(y, margin, mode)
    prior = padded if scale == 1 else F.interpolate(padded, scale_factor=scale)
    x = solve(padded, prior, op, mu)
    cut = scale * margin
    return x[..., cut:-cut, cut:-cut].contiguous() if cut else x


def _operator(kernel: Tensor, sampling: Sampling) -> BlurDownsample:
    return BlurDownsample(kernel, sampling.scale, offset=sampling.offset)


def _padded(y: Tensor, margin: int, mode: str) -> Tensor:
    """`F.pad` on all four sides, which here takes any margin, and has a deterministic backward on CUDA."""
    if not margin:
        return y
    if mode == "replicate":
        return replicate(y, [margin] * 4)
    if mode == "constant":
        return F.pad(y, [margin] * 4)
    for dim, size in enumerate(y.shape[2:], 2):
        y = y.index_select(dim, _sources(size, margin, mode, y.device))
    return y


def _sources(size: int, margin: int, mode: str, device: torch.device | str) -> Tensor:
    """The sample that each position of a padded axis reads. −1 is zero."""
    positions = torch.arange(-margin, size + margin, device=device)
    sources = extend(positions, size, mode)
    return sources.where(sources == positions, -1) if mode == "constant" else sources


@lru_cache(maxsize=32)
def _native(library: CDLL, size: Size, taps: int, sampling: Sampling) -> NativeFeatures:
    """It holds nothing of a kernel, so all layers of one shape share it."""
    scale, offset, margin, mode = sampling
    sources = torch.cat([_sources(n, margin, mode, "cpu") for n in size])
    return NativeFeatures(library, size, sources, scale, taps, offset - (taps - 1) // 2)


class _Fused(torch.autograd.Function):
    """`_plain` in C++. It saves nothing but its inputs."""

    @staticmethod
    def forward(ctx: Any, fused: NativeFeatures, sampling: Sampling, *inputs: Tensor) -> Tensor:
        y, kernel, mu = inputs
        ctx.fused, ctx.sampling = fused, sampling
        ctx.save_for_backward(*inputs)
        return fused.solve(y, kernel.flip(2, 3), mu)

    @staticmethod
    def backward(ctx: Any, by_x: Tensor) -> tuple[Tensor | None, ...]:
        refuse_old_vmap(by_x)
        y, kernel, mu = inputs = ctx.saved_tensors
        if not torch.is_grad_enabled() and not may_transform() and native.kernel_for(by_x):
            by_y, by_stencil, by_mu = ctx.fused.gradients(y, kernel.flip(2, 3), mu, by_x)
            return None, None, by_y, by_stencil.flip(2, 3), by_mu

        # These gradients are to be differentiated or recorded, which takes the plain form.
        def plain(y: Tensor, kernel: Tensor, mu: Tensor) -> Tensor:
            return _plain(y, _operator(kernel, ctx.sampling), mu, ctx.sampling)

        with no_autocast(y):
            return None, None, *torch.func.vjp(plain, *inputs)[1](by_x)
