"""Random blurs for the estimator to learn from, some of which no kernel describes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch import kernels
from fsr_torch.lightning.cameras import photographed, reduction, softened
from fsr_torch.lightning.chance import compressed, pick, uniform
from fsr_torch.models.kernel_family import filter_kernel, kernel_size
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.support.checks import whole

_GREY, _SOFTENED, _SHARPENED = 0.1, 0.7, 0.25
"""Shares of the originals."""
_ROUND, _THEN_REDUCED, _OTHER_SHAPES = 0.3, 0.2, 0.2
"""Shares of the kernels: alike in all directions; followed by a bicubic reduction; discs or heavy tails."""
_ROUGH, _CUT_OFF = 0.3, 0.3
"""Shares that look as if they had been measured."""
_FILTERS = *["bicubic"] * 6, "lanczos", "bilinear", "box"
_MOST_NOISE = 12 / 255
_JPEG_QUALITIES, _JPEG_NOISE = range(60, 98), 2 / 255


class BlurBatch(NamedTuple):
    x: Tensor
    y: Tensor
    kernel: Tensor
    """The true one, or the nearest to a camera's blur."""
    known: Tensor
    """Whether that kernel is all there is to the blur."""
    bicubic: Tensor
    shaken: Tensor
    noise: Tensor


@dataclass(frozen=True)
class Blurs:
    """How to blur sharp patches. Widths are in small pixels.

    Args:
        scales: Whole numbers, equally likely. A batch has one.
        sigma: The least and largest standard deviation of a Gaussian.
        resampled: The share of samples that a resampling filter alone has reduced.
        cameras: The share that pass through a camera: uneven blur, noise, sharpening and enlargement.
        shaken: The share with a long shake.
        noisy: The share with white noise, of up to 12 levels.
        jpeg: The share that are compressed.
    """

    scales: Sequence[int] = (1, 2, 2, 2, 2, 3, 4, 4, 4, 4)
    sigma: tuple[float, float] = (0.2, 1.35)
    resampled: float = 0.13
    cameras: float = 0.2
    shaken: float = 0.08
    noisy: float = 0.1
    jpeg: float = 0.06

    def __post_init__(self) -> None:
        for scale in self.scales:
            whole("scales", scale)

    def __call__(self, patches: Tensor) -> BlurBatch:
        """Degrade RGB patches, with torch's global random numbers. y has one size at every scale."""
        scale = pick(self.scales)
        size = patches.shape[-1] // max(self.scales) * scale
        start = (patches.shape[-1] - size) // 2
        samples = [
            self._sample(x[None], scale) for x in patches[..., start : start + size, start : start + size]
        ]
        return BlurBatch(*map(torch.cat, zip(*samples, strict=True)))

    def _sample(self, x: Tensor, scale: int) -> tuple[Tensor, ...]:
        """The fields of a `BlurBatch` of one."""
        x = _as_an_original(x)
        kind = uniform()
        is_camera = kind < self.cameras
        is_resampled = not is_camera and kind < self.cameras + self.resampled
        is_shaken = not (is_camera or is_resampled) and kind < self.cameras + self.resampled + self.shaken
        is_bicubic = False
        if is_camera:
            x, y, kernel = photographed(x, scale)
        else:
            if is_resampled:
                name = pick(_FILTERS)
                kernel = filter_kernel(name, [scale] * 2, x)
                is_bicubic = name in ("bicubic", "lanczos") or scale == 1
            else:
                kernel = _shake(scale) if is_shaken else self._kernel(scale)
            y = reduction(kernel, scale)(x)

        noise = _MOST_NOISE * uniform() ** 2 * (uniform() < self.noisy)
        y = (y + noise * torch.randn_like(y)).clamp(0, 1)
        if uniform() < self.jpeg:
            y = compressed(y[0], pick(_JPEG_QUALITIES))[None]
            noise = max(noise, _JPEG_NOISE)
        grey = x.mean(1, keepdim=True), y.mul(255).round().mean(1, keepdim=True) / 255
        facts = not (is_camera or is_shaken), is_bicubic, is_shaken, noise
        return *grey, kernel[None, None], *(torch.tensor([fact]) for fact in facts)

    def _kernel(self, scale: int) -> Tensor:
        sigmas = self._sigmas(scale)
        kind = uniform()
        if kind < _THEN_REDUCED:
            kernel = _lens(scale, [max(0.8 * s - 0.1 * scale, 0.1) for s in sigmas], "gaussian", odd=True)
            return _convolved(filter_kernel("bicubic", [scale] * 2, kernel), kernel)
        kernel = _lens(scale, sigmas, "gaussian" if kind < 1 - _OTHER_SHAPES else pick(("disc", "tails")))
        if uniform() < _ROUGH:
            kernel = kernel * (0.8 + 0.4 * torch.rand_like(kernel))
        if uniform() < _CUT_OFF:
            radius = uniform(2.4, 3.5) * max(sigmas) + 0.5
            far = (torch.arange(len(kernel)) - (len(kernel) - 1) / 2).abs() > radius
            kernel = kernel.masked_fill(far[:, None] | far, 0)
        return kernel / kernel.sum()

    def _sigmas(self, scale: int) -> list[float]:
        """Along and across, in pixels of x."""
        low, high = self.sigma[0] * scale, self.sigma[1] * max(scale, 1.6)
        # Half are uniform in the variance, which favours the wide ones.
        power = 2 if uniform() < 0.5 else 1
        count = 1 if uniform() < _ROUND else 2
        sigmas = [uniform(low**power, high**power) ** (1 / power) for _ in range(count)]
        return [sigmas[0], sigmas[-1]]


def _as_an_original(x: Tensor) -> Tensor:
    """Not every original is sharp. Some are sharpened, too, so that halos alone do not mark a camera."""
    if uniform() < _GREY:
        x = x.mean(1, keepdim=True)
    if uniform() < _SOFTENED:
        x = softened(x, uniform(0.35, 0.62))
    if uniform() < _SHARPENED:
        x = torch.lerp(softened(x, uniform(0.7, 2)), x, uniform(1.1, 1.8)).clamp(0, 1)
    return x


def _shake(scale: int) -> Tensor:
    """Straight or crooked, and about six small pixels long or more."""
    size = kernel_size(scale)
    if uniform() < 0.4:
        return kernels.motion(size, uniform(0.55, 0.95) * size, uniform(0, 180))
    margin = int(uniform() * size / 6)
    return F.pad(kernels.random_motion(size - 2 * margin), [margin] * 4)


def _lens(scale: int, sigmas: Sequence[float], shape: str, odd: bool = False) -> Tensor:
    """A kernel with about those standard deviations, at a random angle."""
    size = kernel_size(scale) | odd
    angle = uniform(0, 180)
    if shape == "gaussian":
        return kernels.anisotropic(size, sigmas, angle)
    at = torch.arange(size) - (size - 1) / 2
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    along, across = at * cos - at[:, None] * sin, at * sin + at[:, None] * cos
    radius = torch.hypot(along / sigmas[0], across / sigmas[1])
    if shape == "disc":
        kernel = torch.sigmoid((1.8 - radius) * uniform(1.5, 4) * min(sigmas))
    else:
        kernel = (1 + radius.square() / uniform(1, 2.5)) ** -uniform(1.7, 3)
    return kernel / kernel.sum()


def _convolved(kernel: Tensor, other: Tensor) -> Tensor:
    return BlurDownsample(other, 1, "zeros")(kernel[None, None])[0, 0]
