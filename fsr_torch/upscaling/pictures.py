"""Upscale what a file holds: any range of values, any channels, and transparency."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._tensors import local_max
from fsr_torch.closed_form.missing import spread
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.io.common import jpeg_error
from fsr_torch.io.picture import Picture, to_samples
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.upscaling.levels import photo_range

Upscale = Callable[..., Tensor]
"""`fsr.upscale` with all but y, `noise` and `luma` given."""

_SATURATED = (2**10 - 1, 2**12 - 1, 2**14 - 1)
"""A 16-bit file whose brightest sample is one of these holds data of that depth."""


def stacked(pages: Sequence[Picture], volume: bool) -> Tensor:
    if not volume:
        return pages[0].pixels
    if len({(page.samples.shape, page.samples.dtype) for page in pages}) > 1:
        raise ValueError("its pages differ in size or depth, so they are no volume; give one scale or two")
    if sum(n > 1 for n in pages[0].notes.get("stack", {}).values()) > 1:
        raise ValueError(f"its pages span the axes {pages[0].notes['stack']}; save each volume by itself")
    return torch.stack([page.pixels for page in pages], 2)


def unstacked(x: Tensor, like: Picture) -> list[Picture]:
    planes = x.unbind(2) if x.ndim == 5 else [x]
    return [replace(like, samples=to_samples(plane, like.samples.dtype)) for plane in planes]


def upscale_pages(
    pages: Sequence[Picture],
    run: Upscale,
    noise: float | None,
    luma: bool,
    volume: bool,
    device: torch.device,
) -> list[Picture]:
    """One page as a picture, or several as a volume."""
    first, pixels = pages[0], stacked(pages, volume)
    colour, alpha = (pixels[:, :-1], pixels[:, -1:].float()) if first.alpha else (pixels, None)
    if alpha is not None:
        colour = _filled(colour, alpha)
    parts, error = [], jpeg_error(first) if noise is None else 0
    for group in colour.split(3 if colour.shape[1] in (3, 4) else 1, 1):  # CMY is RGB's negative
        low, span = (0, 1) if first.samples.dtype == np.uint8 else photo_range(group)
        y = ((group - low) / span).float().to(device)
        level = None if noise is None else noise / span
        if error:  # compression empties the frequencies that noise is read from
            level = math.sqrt(max(max(error, estimate_noise(y).item()) ** 2 - ROUNDING**2, 0))
        parts.append(run(y, noise=level, luma=luma).cpu().to(pixels.dtype).mul_(span).add_(low))
    if first.samples.dtype == np.uint16 and round(colour.max().item() * 65535) in _SATURATED:
        parts = [part.clamp_max_(colour.max()) for part in parts]
    if alpha is not None:
        parts.append(_opacity(alpha.to(device), run, parts[0].shape[2:]).cpu())
    return unstacked(torch.cat(parts, 1) if len(parts) > 1 else parts[0], first)


def _filled(colour: Tensor, alpha: Tensor) -> Tensor:
    """Give pixels that are far more transparent than their neighbours the colour of those neighbours."""
    if alpha.min() == alpha.max():
        return colour
    alpha = alpha.clamp(0, 1).to(colour.dtype)
    own = (2 * alpha / local_max(alpha, 4).clamp_min(1e-12)).clamp_max(1)
    wide = spread(torch.cat([colour, torch.ones_like(alpha)], 1) * alpha.square())
    return torch.lerp(wide[:, :-1] / wide[:, -1:].clamp_min(1e-30), colour, own)


def _opacity(alpha: Tensor, run: Upscale, size: Sequence[int]) -> Tensor:
    """Kept between its neighbours' values, so that solid and empty areas stay exactly so."""
    low, high = (
        F.interpolate(v, size, mode="nearest-exact") for v in (-local_max(-alpha, 1), local_max(alpha, 1))
    )
    return low if alpha.min() == alpha.max() else run(alpha, noise=0, alpha=True).clamp_(low, high)
