"""The data side of the light network: a periodic canvas whose margin is unknown, and the steps towards y."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.core.geometry import Axis
from fsr_torch.core.products.fourier_blur import Polyphase
from fsr_torch.models.light.camera import Camera
from fsr_torch.support.tensors import Size, local_max, local_mean, spatial

_SMOOTHING, _NEARBY = 2, 8
"""The floor is the least mean over the first radius, within the second or the blur's. Both are in samples."""
_UNSEEN, _LEAST_SEEN = 0.03, 0.2
"""A pixel of which the samples hold less than those shares takes smaller steps, in a stage and at the end."""
_FINEST, _ROUNDING = 3e-4, 1e-6
"""Noise is at least the first share of the contrast nearby, and the second of the peak, as an FFT rounds."""
_POLISHING, _DAMPING = 2, 3
"""So many steps come before the last. They hardly move light that is below so many times the noise."""
_MOST_RESIDUAL = 4
_FREQUENCIES = 20_011
"""So many stand for all."""
BLUR_CLUES = 7


class Start(NamedTuple):
    """The first estimate, x = floor + light, and what else is known of each pixel. All are (B, 1, …)."""

    light: Tensor
    floor: Tensor
    noise: Tensor
    contrast: Tensor
    """The range of y nearby."""
    seen: Tensor
    """About the share of the pixel's light that the samples hold."""


class Canvas:
    """Periodic planes y, (B, 1, …), without gaps. Their `weights` are 0 in the margin.

    The kernels, (B, 1, …), sum to 1, and are centred on the pixels of their sample.
    """

    def __init__(self, y: Tensor, weights: Tensor, kernel: Tensor, scales: Size, camera: Camera) -> None:
        self._y, self._weights, self._scales = y, weights, scales
        self._pixels_per_sample = math.prod(scales)
        lengths = zip(y.shape[2:], kernel.shape[2:], scales, strict=True)
        axes = tuple(Axis(n * s, n, k, s, centred_start(k, s), "circular") for n, k, s in lengths)
        self._blur = Polyphase(kernel.flip(spatial(kernel)), axes)
        self.blur_clues = _blur_clues(kernel, scales)
        """(B, BLUR_CLUES)"""

        floor, ceiling = envelopes(y, max(axis.taps // (2 * axis.scale) for axis in axes))
        least_noise = _ROUNDING * y.abs().amax(spatial(y), keepdim=True).clamp_min(1)
        self._floor_noise = camera.variance(floor).sqrt() + least_noise
        seen = self._spread(weights).clamp_min(0) + _UNSEEN
        above = y - floor
        glow = (self._spread(weights * above) + _UNSEEN * self._enlarged(above)) / seen
        floor, contrast = self._enlarged(floor), self._enlarged(ceiling - floor)
        noise = camera.variance(floor + glow).sqrt() + _FINEST * contrast + least_noise
        glow = glow.clamp_min(-noise)
        light = (glow + (glow.square() + noise.square() / 4).sqrt()) / 2  # a smooth max(glow, 0)
        self.start = Start(light, floor, noise, contrast + noise, seen)

    def steps(self, light: Tensor, floor: Tensor, mus: Tensor) -> list[Tensor]:
        """For each μ, the closed form of the relative residual, which is a step for the light's logarithm.

        A large μ gives the step of Richardson and Lucy.
        """
        residual = self._relative_residual(light, floor, self._floor_noise)
        spectrum = self._blur.fourier.forth(residual.clamp(-_MOST_RESIDUAL, _MOST_RESIDUAL))
        return [self._blur.pseudo_inverse(spectrum, mu / self._pixels_per_sample) for mu in mus]

    @torch.no_grad()
    def noise_gains(self, mus: Tensor) -> Tensor:
        """What `steps` makes of white noise of 1, (B, M)."""
        eigenvalues = self._blur.eigenvalues.flatten(2) * self._pixels_per_sample
        eigenvalues = eigenvalues[..., :: max(eigenvalues.shape[2] // _FREQUENCIES, 1) | 1]
        return (eigenvalues / (eigenvalues + mus[:, None]).square()).mean(2).sqrt()

    def with_all_light(self, light: Tensor, floor: Tensor) -> Tensor:
        """x after a few steps of Richardson and Lucy, which make its light sum to that of y everywhere."""
        seen = (self.start.seen - _UNSEEN).clamp_min(_LEAST_SEEN)
        for _ in range(_POLISHING):
            residual = self._relative_residual(light, floor, _DAMPING * self._floor_noise)
            light = light * (1 + self._spread(residual) / seen).clamp_min(0.01)
        least = self._floor_noise / 2
        residual = self._relative_residual(light, floor, least)
        # The share of the residual that the faintest light cannot take goes to the floor.
        floor = floor + self._enlarged(local_mean(residual * least, _NEARBY // 2))
        return floor + light * (1 + self._spread(residual) / seen)

    def _relative_residual(self, light: Tensor, floor: Tensor, least: Tensor) -> Tensor:
        light, floor = self._blur.apply(light), self._blur.apply(floor)
        return (self._y - floor).sub_(light).mul_(self._weights) / light.abs().add_(least)

    def _spread(self, w: Tensor) -> Tensor:
        return self._blur.adjoint(w) * self._pixels_per_sample

    def _enlarged(self, w: Tensor) -> Tensor:
        if self._pixels_per_sample == 1:
            return w
        for dim, scale in enumerate(self._scales, 2):  # one axis at a time, which every device can
            size = *w.shape[:dim], w.shape[dim] * scale, *w.shape[dim + 1 :]
            rows = w.reshape(1, math.prod(w.shape[:dim]), w.shape[dim], -1)
            w = F.interpolate(rows, scale_factor=(scale, 1), mode="bilinear").view(size)
        return w


def centred_start(taps: int, scale: int) -> int:
    """The first pixel that sample 0 of a canvas reads."""
    return -((taps - scale) // 2)


def envelopes(y: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """Smooth surfaces through the darkest and the brightest levels nearby, under a blur of that reach."""
    smooth = local_mean(y, _SMOOTHING)
    lowest, highest = (local_mean(local_max(v, max(reach, _NEARBY)), _NEARBY // 2) for v in (-smooth, smooth))
    return -lowest, highest


def _blur_clues(kernel: Tensor, scales: Size) -> Tensor:
    """For three axes, the blur's width and the scale; and whether it is a volume's. A picture's z has 0."""
    energy = kernel.square().flatten(1).sum(1)
    clues = [energy.new_zeros(len(kernel))] * (2 * (3 - len(scales)))
    for dim, scale in enumerate(scales, 2):
        edge = torch.zeros_like(kernel.narrow(dim, 0, 1))
        slopes = kernel.diff(dim=dim, prepend=edge, append=edge).square().flatten(1).sum(1)
        clues += [(2 * energy / slopes).log() / 2 - 1, torch.full_like(energy, math.log(scale))]
    return torch.stack([*clues, torch.full_like(energy, len(scales) - 2.5)], 1)
