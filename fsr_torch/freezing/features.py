"""The frozen form of a feature layer, which is exact at any size.

A learned kernel has zeros and a small μ, so no filter of a few taps inverts it. The layer's circular solve is
kept instead, with Fourier transforms as products with matrices that the graph itself makes for y's size.
"""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.closed_form.features import FeatureLayer
from fsr_torch.freezing.borders import extended
from fsr_torch.support.checks import check_images
from fsr_torch.support.tensors import no_autocast, working

Complex = tuple[Tensor, Tensor]
"""The real and the imaginary part, since most engines have no complex numbers."""


def with_frozen_features(module: nn.Module) -> nn.Module:
    """The module, in which each feature layer has been replaced."""
    if isinstance(module, FeatureLayer):
        return FrozenFeatures(module)
    for name, child in module._modules.items():  # `named_children` would skip a layer's second place
        if child is not None:
            setattr(module, name, with_frozen_features(child))
    return module


class FrozenFeatures(nn.Module):
    """With K the spectrum of one phase of the kernel, and sums over the phases, that phase of x is

        X = Y + conj(K) · Y (1 − Σ K) / (Σ |K|² + μ)

    `taps` are the phases, (C, scale², t, t). Their first tap reads the sample `first` from its own.
    """

    taps: Tensor
    mu: Tensor

    def __init__(self, layer: FeatureLayer) -> None:
        super().__init__()
        kernel, mu, geometry = layer._problem()
        self.scale, _, self.margin, self.padding = geometry
        self.first, before = divmod(geometry.start(kernel.shape[-1]), self.scale)
        after = -(before + kernel.shape[-1]) % self.scale
        stencil = F.pad(kernel.flip(2, 3), [before, after] * 2).transpose(0, 1)
        self.register_buffer("taps", F.pixel_unshuffle(stencil, self.scale).detach().clone())
        self.register_buffer("mu", mu[0, :, None].detach().clone())

    def forward(self, y: Tensor) -> Tensor:
        """From (B, C, h, w) to (B, C, scale·h, scale·w)."""
        check_images("y", y)
        if y.ndim != 4 or y.shape[1] != len(self.taps):
            raise ValueError(f"y must have shape (B, {len(self.taps)}, H, W), got {tuple(y.shape)}")
        with no_autocast(y):
            phases = working(y)[:, :, None] + self._change(working(y))
        return F.pixel_shuffle(phases.flatten(1, 2), self.scale).to(y.dtype)

    def _change(self, y: Tensor) -> Tensor:
        """X − Y for each phase, (B, C, scale², h, w)."""
        padded = y
        for dim in (-2, -1):
            padded = extended(padded, dim, (self.margin, self.margin), self.padding)
        sizes = padded.shape[2:]

        def waves(dim: int, first: int, count: int, sign: int) -> Complex:
            return _waves(sizes[dim], first, count, sign, y)

        taps = self.taps.to(y.dtype)
        k_real, k_imag = _transform(taps, *[waves(d, self.first, taps.shape[-1], 1) for d in (0, 1)])
        power = (k_real.square() + k_imag.square()).sum(1, keepdim=True) + self.mu.to(y.dtype)
        misfit = (1 - k_real.sum(1, keepdim=True)) / power, -k_imag.sum(1, keepdim=True) / power
        spectrum = _transform(padded[:, :, None], *[waves(d, 0, sizes[d], -1) for d in (0, 1)])
        real, imag = _product(spectrum, _product((k_real, -k_imag), misfit, torch.mul), torch.mul)

        # The way back reaches only the samples within the margin, and only the real part.
        rows, (cos, sin) = [waves(d, self.margin, y.shape[2 + d], 1) for d in (0, 1)]
        real, imag = _product((rows[0].T, rows[1].T), (real, imag), torch.matmul)
        return (real @ cos - imag @ sin) / (sizes[0] * sizes[1])


def _waves(n: int, first: int, count: int, sign: int, like: Tensor) -> Complex:
    """exp(sign · 2πi · frequency · place / n), for n frequencies and so many places from `first` on."""
    frequencies = torch.arange(n, device=like.device)
    length = frequencies.new_zeros(1) + n  # as a tensor, so that a tracer does not fix it
    turns = frequencies[:, None] * (torch.arange(count, device=like.device) + first) % length
    angles = turns.to(like.dtype) * (2 * math.pi / length.to(like.dtype))
    return angles.cos(), sign * angles.sin()


def _transform(x: Tensor, rows: Complex, columns: Complex) -> Complex:
    """rows · x · columnsᵀ, for a real x."""
    return _product(rows, (x @ columns[0].T, x @ columns[1].T), torch.matmul)


def _product(a: Complex, b: Complex, times: Callable[[Tensor, Tensor], Tensor]) -> Complex:
    return times(a[0], b[0]) - times(a[1], b[1]), times(a[0], b[1]) + times(a[1], b[0])
