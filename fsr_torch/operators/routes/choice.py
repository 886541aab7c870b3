"""Which route computes a blur. The thresholds come from `python -m benchmarks.routes`."""

import math
from functools import lru_cache, partial

import torch
from torch import Tensor

from fsr_torch._tensors import CHUNK, smooth_length
from fsr_torch.operators.geometry import Axes, Axis, extend
from fsr_torch.operators.routes.banded import Banded
from fsr_torch.operators.routes.base import Route
from fsr_torch.operators.routes.bordered import Bordered
from fsr_torch.operators.routes.chunked import Chunked
from fsr_torch.operators.routes.fourier import Fourier
from fsr_torch.operators.routes.grams import periodic_gram
from fsr_torch.operators.routes.packed import Packed
from fsr_torch.operators.routes.pattern import Pattern
from fsr_torch.operators.routes.polyphase import Polyphase
from fsr_torch.operators.routes.separable import Separable, factorize


def choose(stencil: Tensor, axes: Axes) -> Route:
    if all(axis.periodic for axis in axes):
        return _periodic(stencil, axes)
    if factors := factorize(stencil):
        return separable(stencil, axes, factors)
    return Bordered(axes, partial(_periodic, stencil))


def separable(stencil: Tensor, axes: Axes, factors: list[Tensor]) -> Separable:
    bands = [_band(axis, factor, stencil) for axis, factor in zip(axes, factors, strict=True)]
    if not all(axis.periodic for axis in axes):
        return Separable(bands, stencil)
    return Separable(bands, stencil, partial(periodic_gram, factors, axes, stencil))


def _periodic(stencil: Tensor, axes: Axes) -> Route:
    if not stencil.is_cpu:
        return Fourier(stencil, axes)
    samples = math.prod(axis.size for axis in axes)
    easy = axes[-1].size % 2 == 0 and all(smooth_length(axis.size) == axis.size for axis in axes)
    products = math.prod(len(axis.lags) for axis in axes)  # for each sample of x, on the polyphase route
    if stencil.shape[:2] == (1, 1) and (samples >= 1 << 16 or not easy) and (factors := factorize(stencil)):
        route = separable(stencil, axes, factors)
        return Chunked(lambda _: route, stencil, CHUNK // samples)
    if len(axes) == 2 and products <= 100 and samples >= (1 << 19 if easy else 1 << 16):
        return Chunked(partial(Polyphase, axes=axes), stencil, CHUNK // samples)
    spectral = Fourier if axes[-1].size % 2 else Packed
    return Chunked(partial(spectral, axes=axes), stencil, CHUNK // 2 // samples)


def _band(axis: Axis, factor: Tensor, like: Tensor) -> Banded:
    pattern, read = _layout(axis)
    return Banded(pattern, factor[:, :, None] * read, like)


@lru_cache(maxsize=16)
def _layout(axis: Axis) -> tuple[Pattern, Tensor]:
    """The columns of each output's taps, and which taps read anything."""
    position = torch.arange(axis.start, axis.start + axis.span, device="cpu").unfold(0, axis.taps, axis.scale)
    index = extend(position, axis.size, axis.padding)
    return Pattern(index, axis.size), (index == position) | (axis.padding != "zeros")
