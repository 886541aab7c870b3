"""How sharp a frame is, beside others of the same scene."""

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.restore.frames.exposure import match_exposure
from fsr_torch.restore.frames.fields import smooth
from fsr_torch.support.tensors import middle

_FINE, _COARSE = 0.8, 2.0
"""Detail is what lies between these two Gaussians, in samples. Finer than that, noise and aliasing rule."""
_NOISE_IN_DETAIL = 0.076
"""The share of white noise's variance that lies there."""
_NOISE_CROP, _BLANK = 96, 1.0
"""Noise is judged in a crop of that side. Shapes weaker than that many times its variance count as blank."""
_BLOCK = 8
"""Two frames are compared in blocks of this side."""
_SHAPES, _ALIKE = 3.0, 0.3
"""Blocks show the same if they differ, under that Gaussian, by less than that share of their detail."""
_AS_SHARP = 0.85
"""Sound frames of one scene keep at least this share of the sharp ones' detail."""


def sharpness(grey: Tensor) -> float:
    """The energy of an (h, w) plane's detail over that of its coarse shapes, so exposure does not count."""
    detail, coarse, noise = _split(grey)
    shapes = coarse.var(correction=0) + _BLANK * noise
    return (detail.mean().clamp_min(0) / shapes.clamp_min(1e-30)).item()


def relative_sharpness(frame: Tensor, reference: Tensor, seen: Tensor) -> float:
    """The energy of one (h, w) plane's detail over that of an aligned one, in the samples that are `seen`.

    It is a median over blocks: a smear takes detail from all of them, and what moves only from some.
    A block where the two show different things votes for 1.
    """
    gain, offset, _ = match_exposure(frame[None], reference[None], seen, smeared=True)
    frame = gain[0] * frame + offset[0]
    energies = _split(frame)[0], _split(reference)[0], smooth(frame - reference, _SHAPES).square()
    blocks = F.avg_pool2d(torch.stack(energies) * seen, _BLOCK, ceil_mode=True)
    own, theirs, difference = blocks.clamp_min(0).flatten(1).cpu()
    both = own + theirs
    if not both.any():
        return 1
    shares, order = (own / both).where(difference < _ALIKE * both, 0.5).sort()
    weights = both / (both + both.mean())  # blank blocks have no say, and no edge has more than one vote
    share = shares[torch.searchsorted(weights[order].cumsum(0), weights.sum() / 2)].item()
    return share / max(1 - share, 1e-6)


def _split(grey: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The detail's energy at each sample, less the noise's; the coarse shapes; and the noise's variance."""
    noise = estimate_noise(middle(grey[None, None], _NOISE_CROP)).square().squeeze()
    coarse = smooth(grey, _COARSE)
    return (smooth(grey, _FINE) - coarse).square() - _NOISE_IN_DETAIL * noise, coarse, noise


def smears(scores: list[float]) -> list[float]:
    """For each frame of that sharpness, the share of the detail's amplitude that it has lost, from 0 to 1."""
    sharp = torch.tensor(scores, device="cpu").quantile(0.75).item()
    return [1 - (score / sharp) ** 0.5 if score < _AS_SHARP * sharp else 0 for score in scores]
