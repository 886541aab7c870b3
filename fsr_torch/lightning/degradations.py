"""Random operators and noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2.functional import rgb_to_grayscale

from fsr_torch import kernels
from fsr_torch.lightning.batches import Batch
from fsr_torch.lightning.chance import compressed, happens, pick, share, uniform
from fsr_torch.lightning.given import cut_to_fit, drawn_operator, measured_kernels, padded_to
from fsr_torch.models.kernel_family import filter_kernel
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.channels import Mosaic
from fsr_torch.operators.frames import Frames
from fsr_torch.operators.interface import kernel_size, packed, same_for_channels, unpacked, wraps
from fsr_torch.operators.resize import Resize
from fsr_torch.support.checks import check_choice, per_axis, real, whole
from fsr_torch.support.names import FILTER_NAMES

_KERNELS = ("gaussian", "anisotropic", "motion")
_SHARES = "resize", "fractional", "noise", "noisy", "jpeg", "grey", "borders", "mistaken", "missing"
_SHARES_OF_A_SENSOR = "mosaic", "raw"
_BAYER = ("RGGB", "GRBG", "GBRG", "BGGR")
_GAMMA, _LEAST_GAIN = 2.2, 0.4
"""A raw sample is a picture's to this power, and its red and blue are down to this share of its green."""
_GAP_NOISE = 0.01
"""Without noise μ is tiny, and a solve with gaps under a wide blur takes hundreds of iterations."""


@dataclass(frozen=True)
class Degradations:
    """How to degrade sharp patches. A list's entries are equally likely, so repeat one to favour it.

    A batch has one scale and one kind of operator. Each sample has its own kernel and noise. Volumes get a
    `Resize` or a Gaussian along their axes, and neither they nor many bands get grey, a mosaic or JPEG.

    Args:
        scales: The scales. One with a fraction always uses `Resize`.
        resize: The share of batches that use `Resize`, and not a kernel.
        fractional: The share of those whose scale is drawn anywhere between the least and the largest.
        filters: The filters of `Resize`.
        kernels: Kinds of kernel: "gaussian", "anisotropic" and "motion"; or your measured ones, in files as
            for `--kernel` or in tensors (N, kh, kw). `resize=0` then leaves no other blur.
        kernel_size: The width of the random kernels' arrays, which is odd.
        sigma: The least and largest standard deviation of a Gaussian. Narrow ones are likelier.
        noise: The largest standard deviation of the noise. Low ones are likelier.
        noisy: The share of samples that get noise.
        jpeg: The share of samples that are compressed. The error counts as noise.
        grey: The share of batches with one channel.
        rounding: Round to 8 bits.
        frames: With more than 1, every kernel makes that many frames, shifted by up to a small pixel, so that
            y is (B, K, C, h, w). `resize=0` then leaves no single pictures. A list gives counts to draw from.
        borders: The share of batches with a kernel that have real borders, and do not wrap around.
        mistaken: The share of those with a kernel whose y had a somewhat wider or narrower one. The error
            counts as noise.
        missing: The share of batches that lose up to half of y's samples, which become NaN. They get a
            little noise.
        mosaic: The share of batches that a Bayer sensor records, so that y has one channel. They wrap around,
            and have one kernel; with the share `resize` it is a filter's, and none at all at scale 1.
            For them `jpeg` compresses the scene lightly, and not y, which leaves its colours softer.
        raw: The share of their samples that are in linear light and not white-balanced.
        jpeg_quality: The least and the largest quality for `jpeg`, from 1 to 100.
        operator: Your own, or a function without arguments that draws one for each batch from torch's random
            numbers. It replaces the scales, kernels, frames and mosaics, and its y is not clipped.
        photons: The least and the most photons at white, to count y as a microscope does. The counts replace
            the other noise and the rounding, and the network is not told of them.
    """

    scales: Sequence[float] = (1, 2, 2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4)
    resize: float = 0.4
    fractional: float = 0.12
    filters: Sequence[str] = (*("bicubic",) * 16, "bilinear", "box", "lanczos", "gaussian")
    kernels: Sequence[str | Path | Tensor] | Tensor = _KERNELS
    kernel_size: int = 25
    sigma: tuple[float, float] = (0.5, 4.5)
    noise: float = 0.1
    noisy: float = 0.22
    jpeg: float = 0.04
    grey: float = 0.06
    rounding: bool = True
    frames: int | Sequence[int] = 1
    borders: float = 0.0
    mistaken: float = 0.0
    missing: float = 0.0
    mosaic: float = 0.0
    raw: float = 0.2
    jpeg_quality: tuple[int, int] = (60, 95)
    operator: Degradation | Callable[[], Degradation] | None = None
    photons: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("scales", "filters", "kernels"):
            values = getattr(self, name)
            values = [values] if isinstance(values, Tensor) and name == "kernels" else values
            if isinstance(values, str) or not isinstance(values, Sequence) or not values:
                raise ValueError(f"{name} must be a list with at least one entry, got {values!r}")
        for name in _SHARES + _SHARES_OF_A_SENSOR:
            share(name, getattr(self, name))
        for scale in self.scales:
            real("scales", scale, least=1)
        for count in self.frames if isinstance(self.frames, Sequence) and self.frames else [self.frames]:
            whole("frames", count)
        for name in self.filters:
            check_choice("filters", name, FILTER_NAMES)
        low, high = (
            whole("jpeg_quality", quality) for quality in per_axis("jpeg_quality", self.jpeg_quality, 2)
        )
        if not low <= high <= 100:
            raise ValueError(f"jpeg_quality must be (least, largest), up to 100; got {self.jpeg_quality}")
        if self.operator is not None and not callable(self.operator):
            raise TypeError(f"operator must be an fsr.Degradation or a function, got {self.operator!r:.60}")
        for count in () if self.photons is None else per_axis("photons", self.photons, 2):
            real("photons", count, above=0)
        if whole("kernel_size", self.kernel_size) % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {self.kernel_size}")
        kernels.random_gaussian(1, self.sigma, generator=torch.Generator())  # checks sigma
        whole("a kernel's side", self._side)  # reads the measured ones

    def __call__(self, x: Tensor) -> Batch:
        """Degrade patches, with torch's global random numbers."""
        if self.operator is not None:
            op, x = self._own(drawn_operator(self.operator), x)
        elif x.ndim == 5:
            op, x = self._own(self._for_volumes(len(x)), x)
        elif x.shape[1] != 3:
            op, x = self._operator(x)
        elif happens(self.mosaic):
            op, x = self._sensor(x)
        else:
            op, x = self._operator(rgb_to_grayscale(x) if uniform() < self.grey else x)
        if isinstance(clean := op(x), Tensor):
            y, noise = self._spoilt(clean, op, x)
        else:  # of a `Stack`
            samples, noise = self._spoilt(packed(op, clean), op, x)
            y = unpacked(op, samples, clean)
        if self.borders and self.operator is None and not wraps(op) and kernel_size(op, 2):
            x = F.pad(x, [-(self._side // 2)] * 4)
        return Batch(x, y, op, noise)

    def _spoilt(self, clean: Tensor, op: Degradation, x: Tensor) -> tuple[Tensor, Tensor]:
        """y, and the noise that the network is told of."""
        each = -1, *[1] * (clean.ndim - 1)
        if self.photons is not None:
            least, most = per_axis("photons", self.photons, 2)
            white = least * (most / least) ** torch.rand(len(x)).view(each)
            return torch.poisson(white * clean.clamp_min(0)) / white, torch.zeros(len(x))
        clipped = (lambda v: v.clamp(0, 1)) if self.operator is None else (lambda v: v)
        noise = self.noise * torch.rand(len(x)).square() * (torch.rand(len(x)) < self.noisy)
        clean = clipped(clean)
        y = clean + noise.view(each) * torch.randn_like(clean)
        if x.ndim == 4 and kernel_size(op, 2) and happens(self.mistaken):
            error = _kernel_error(op, x)
            y = y + error
            # The network is told of anything from none of that error to twice as much.
            noise = noise.hypot(error.square().flatten(1).mean(1).sqrt() * 2 * torch.rand(len(x)))
        # Half of the noisy samples keep what the noise takes past black and white, as in most papers.
        y = torch.where(torch.rand(len(x)).view(each) < 0.5, y, clipped(y))
        is_picture = x.ndim == 4 <= y.ndim and y.shape[-3] == x.shape[1] in (1, 3) and not y.is_complex()
        for i in range(len(x)):
            if uniform() < self.jpeg and is_picture:
                y[i] = self._compressed(y[i])
                noise[i] = (y[i] - clean[i]).square().mean().sqrt()
        if happens(self.missing):
            y = y + _GAP_NOISE * torch.randn_like(y)
            noise = (noise.square() + _GAP_NOISE**2).sqrt()
            lost = torch.rand_like(y.real.narrow(1 - x.ndim, 0, 1)) < torch.rand(len(x)).view(each) / 2
            y = y.masked_fill(lost, torch.nan)
        return y.mul(255).round() / 255 if self.rounding and not y.is_complex() else y, noise

    def _compressed(self, y: Tensor) -> Tensor:
        """One sample, with all its frames at one quality."""
        low, high = per_axis("jpeg_quality", self.jpeg_quality, 2)
        quality = pick(range(int(low), int(high) + 1))
        return torch.stack([compressed(frame, quality) for frame in y.view(-1, *y.shape[-3:])]).view_as(y)

    def _own(self, op: Degradation, x: Tensor) -> tuple[Degradation, Tensor]:
        """An operator that tells the colours apart gets grey patches only if all are grey."""
        if uniform() < self.grey and x.shape[1:-2] == (3,) and (self.grey == 1 or same_for_channels(op)):
            x = rgb_to_grayscale(x)
        return op, cut_to_fit(x, op)

    def _operator(self, x: Tensor) -> tuple[Degradation, Tensor]:
        """The operator, and x cut to the size that y will imply."""
        scale, size = pick(self.scales), x.shape[-1]
        op: Degradation
        if scale % 1 or uniform() < self.resize:
            if uniform() < self.fractional:
                scale = min(self.scales) + uniform() * (max(self.scales) - min(self.scales))
            op = Resize(scale, pick(self.filters), pick(("renormalize", "symmetric", "replicate")))
        else:
            kernel = torch.stack([self._kernel() for _ in x])[:, None]
            if (frames := self._frames()) > 1:
                op = Frames(kernel, int(scale), 2 * torch.rand(len(x), frames, 2) - 1)
            elif happens(self.borders):
                if size < self._side:
                    raise ValueError(f"real borders need a patch_size of at least {self._side}, got {size}")
                size -= (size - self._side) % int(scale)
                return BlurDownsample(kernel, int(scale), "valid"), x[..., :size, :size].contiguous()
            else:
                op = BlurDownsample(kernel, int(scale))
        size = round(size // scale * scale)
        return op, x[..., :size, :size].contiguous()

    def _for_volumes(self, count: int) -> Degradation:
        if any(not isinstance(kind, str) for kind in self._kinds):
            raise ValueError("measured kernels are for pictures; for volumes, give Degradations(operator=…)")
        if (scale := pick(self.scales)) % 1 or uniform() < self.resize:
            return Resize(scale, pick(self.filters))
        low, high = self.sigma
        sigmas = low + (high - low) * torch.rand(count, 3).square()
        bells = torch.stack([kernels.gaussian(self.kernel_size, each) for each in sigmas.tolist()])
        return BlurDownsample(bells[:, None], int(scale))

    def _sensor(self, x: Tensor) -> tuple[Degradation, Tensor]:
        """A mosaic, and x as its sensor sees it. The samples share one operator, which is slow to set up."""
        scale = round(pick(self.scales))
        frames = self._frames()
        op: Degradation = Mosaic(pick(_BAYER))
        reduces = uniform() < self.resize
        kernel = filter_kernel(pick(self.filters), (scale, scale), x) if reduces else self._kernel()
        if frames > 1:
            op = op @ Frames(kernel, scale, 4 * torch.rand(frames, 2) - 2)
        elif scale > 1 or not reduces:
            op = op @ BlurDownsample(kernel, scale)
        x = torch.stack([compressed(v, pick(range(88, 99))) if happens(self.jpeg) else v for v in x])
        gains = _LEAST_GAIN + (1 - _LEAST_GAIN) * torch.rand(len(x), 3, 1, 1)
        gains[:, 1] = 1
        x = torch.where(torch.rand(len(x), 1, 1, 1) < self.raw, x.clamp_min(0) ** _GAMMA * gains, x)
        size = x.shape[-1] // (2 * scale) * 2 * scale
        return op, x[..., :size, :size].contiguous()

    def _frames(self) -> int:
        return pick(self.frames) if isinstance(self.frames, Sequence) else self.frames

    @cached_property
    def _kinds(self) -> list[str | list[Tensor]]:
        """For each entry of `kernels`, its name or its measured kernels."""
        kinds: list[str | list[Tensor]] = []
        for entry in [self.kernels] if isinstance(self.kernels, Tensor) else self.kernels:
            if isinstance(entry, str) and not Path(entry).suffix:
                check_choice("kernels", entry, _KERNELS)
                kinds.append(entry)
            else:
                kinds.append(measured_kernels(entry))
        return kinds

    @cached_property
    def _side(self) -> int:
        """The odd one that holds every kernel."""
        sides = [
            self.kernel_size if isinstance(kind, str) else max(max(k.shape) for k in kind)
            for kind in self._kinds
        ]
        return max(sides) // 2 * 2 + 1

    def _kernel(self) -> Tensor:
        kind = pick(self._kinds)
        return padded_to(self._random_kernel(kind) if isinstance(kind, str) else pick(kind), self._side)

    def _random_kernel(self, kind: str) -> Tensor:
        size = self.kernel_size
        low, high = self.sigma
        if kind == "motion":
            margin = int(uniform() * size / 3)
            shake = kernels.random_motion(size - 2 * margin)
            return F.pad(shake, [margin] * 4)
        top = high if kind == "anisotropic" else low + (high - low) * (0.3 + 0.7 * uniform() ** 2)
        return kernels.random_gaussian(size, (low, top), isotropic=kind == "gaussian")


def _kernel_error(op: Degradation, x: Tensor) -> Tensor:
    """What y would gain from a little more blur in some direction, or a little less."""
    kernel = torch.stack([kernels.random_gaussian(7, (0.4, 1.5), isotropic=False) for _ in x])[:, None]
    return op((BlurDownsample(kernel, 1)(x) - x) * (2 * torch.rand(len(x), 1, 1, 1) - 1))
