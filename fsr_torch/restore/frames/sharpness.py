"""How sharp a frame is, beside others of the same scene."""

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._tensors import middle
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.restore.frames.exposure import match_exposure
from fsr_torch.restore.frames.fields import smooth

_FINE, _COARSE = 0.8, 2.0
"""Detail is what lies between these two Gaussians, in samples. Finer than that, noise and aliasing rule."""
_NOISE_IN_DETAIL = 0.076
"""The share of white noise's variance that lies there."""
_NOISE_CROP, _BLANK = 96, 1.0
"""Noise is judged in a crop of that side. Shapes weaker than that many times its variance count as blank."""
_BLOCK = 8
"""Two frames are compared in blocks of this side."""
_AS_SHARP = 0.85
"""Sound frames of one scene keep at least this share of the sharp ones' detail."""


def sharpness(grey: Tensor) -> float:
    """The energy of an (h, w) plane's detail over that of its coarse shapes, so exposure does not count."""
    noise = _noise_variance(grey)
    coarse = smooth(grey, _COARSE)
    detail = (smooth(grey, _FINE) - coarse).square().mean() - _NOISE_IN_DETAIL * noise
    shapes = coarse.var(correction=0) + _BLANK * noise
    return (detail.clamp_min(0) / shapes.clamp_min(1e-30)).item()


def relative_sharpness(frame: Tensor, reference: Tensor, seen: Tensor) -> float:
    """The energy of one (h, w) plane's detail over that of an aligned one, in the samples that are `seen`.

    It is a median over blocks: a smear takes detail from all of them, and what moves only from some.
    Planes that cannot be compared give 1.
    """
    gain, _, is_alike = match_exposure(frame[None], reference[None], seen, smeared=True)
    own, theirs = (_detail_in_blocks(plane, seen) for plane in (gain[0] * frame, reference))
    both = (own + theirs).flatten().cpu()
    if not is_alike or not both.any():
        return 1
    weights = both / (both + both.mean())  # blank blocks have no say, and no edge has more than one vote
    shares, order = (own.flatten().cpu() / both.clamp_min(1e-30)).sort()
    share = shares[torch.searchsorted(weights[order].cumsum(0), weights.sum() / 2)].item()
    return share / max(1 - share, 1e-6)


def _detail_in_blocks(grey: Tensor, seen: Tensor) -> Tensor:
    """Its energy, without that of the noise."""
    energy = (smooth(grey, _FINE) - smooth(grey, _COARSE)).square() - _NOISE_IN_DETAIL * _noise_variance(grey)
    return F.avg_pool2d((energy * seen)[None], _BLOCK, ceil_mode=True).clamp_min(0)


def _noise_variance(grey: Tensor) -> Tensor:
    return estimate_noise(middle(grey[None, None], _NOISE_CROP)).square().squeeze()


def smears(scores: list[float]) -> list[float]:
    """For each frame of that sharpness, the share of the detail's amplitude that it has lost, from 0 to 1."""
    sharp = torch.tensor(scores, device="cpu").quantile(0.75).item()
    return [1 - (score / sharp) ** 0.5 if score < _AS_SHARP * sharp else 0 for score in scores]
