"""How sharp a frame is, beside others of the same scene."""

import torch
from torch import Tensor

from fsr_torch._tensors import middle
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.restore.frames.fields import smooth

_FINE, _COARSE = 0.8, 2.0
"""Detail is what lies between these two Gaussians, in samples. Finer than that, noise and aliasing rule."""
_NOISE_IN_DETAIL = 0.076
"""The share of white noise's variance that lies there."""
_NOISE_CROP, _BLANK = 96, 1.0
"""Noise is judged in a crop of that side. Shapes weaker than that many times its variance count as blank."""
_AS_SHARP = 0.85
"""Sound frames of one scene keep at least this share of the sharp ones' detail."""


def sharpness(grey: Tensor, seen: Tensor | None = None) -> float:
    """The energy of an (h, w) plane's detail over that of its coarse shapes, so exposure does not count.

    `seen` marks the samples that count.
    """
    seen = torch.ones_like(grey) if seen is None else seen.to(grey.dtype)
    noise = estimate_noise(middle(grey[None, None], _NOISE_CROP)).square().squeeze()

    def mean(values: Tensor) -> Tensor:
        return (values * seen).sum() / seen.sum().clamp_min(1)

    coarse = smooth(grey, _COARSE)
    detail = mean((smooth(grey, _FINE) - coarse).square()) - _NOISE_IN_DETAIL * noise
    shapes = mean((coarse - mean(coarse)).square()) + _BLANK * noise
    return (detail.clamp_min(0) / shapes.clamp_min(1e-30)).item()


def smears(scores: list[float]) -> list[float]:
    """For each frame of that sharpness, the share of the detail's amplitude that it has lost, from 0 to 1."""
    sharp = torch.tensor(scores, device="cpu").quantile(0.75).item()
    return [1 - (score / sharp) ** 0.5 if score < _AS_SHARP * sharp else 0 for score in scores]
