"""Whether a picture is the plain reduction that `upscale` assumes when it is told nothing.

One that was sharpened, reduced without antialiasing or dithered is not. Undoing the reduction would then make
its flaws stronger, and be worse than interpolation.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.models.inspector import Inspector
from fsr_torch.models.own_format import shipped_helper
from fsr_torch.restore.blur.estimation import detailed_crops
from fsr_torch.restore.methods import with_rounding
from fsr_torch.restore.sampling import sample_of
from fsr_torch.support.tensors import no_autocast

_LEAST_SIDE, _LEAST_SIDE_TO_WARN = 16, 32
"""A smaller picture than the second shows so little that even a smooth blob leaves the inspector in doubt."""
_SAMPLES_FOR_A_CROP, _FEWEST_CROPS, _MOST_CROPS = 2 * 64**2, 3, 32
"""So it looks at about half of a small picture, which takes a twentieth of the time of a solve at ×2."""
# These weigh the losses on spoilt reductions of the training pictures against those on clean ones.
# A stricter first ramp would cost Set14 more than 0.02 dB.
_RAMP, _RAMP_FOR_JPEG = (0.6, 0.8), (0.7, 0.9)
"""The inspector's fit at which nothing of the solve is kept, and at which all is. A JPEG has less to gain."""
_SURE = 0.9
"""Below this fit, what is kept of the solve often does harm to a picture without noise."""
_CLEAR_NOISE, _UNNOTICED = 2 / 255, 1.3
"""Its noise counts if it passes the first, and the estimate of white noise by the second factor."""


class Verdict(NamedTuple):
    noise: Tensor
    """(B, 1, 1, 1)"""
    share: Tensor
    """(B, 1, 1, 1): how much of the way from interpolation to the solve to go."""
    is_doubtful: bool


@torch.no_grad()
def inspect(y: Tensor, white: Tensor, decoded: Tensor | None) -> Verdict:
    """y is (B, C, h, w) on the 0–1 scale, and `white` is the level of its white noise.

    If it was a JPEG, `decoded` is what it was then, which is what the inspector knows.
    """
    if min(y.shape[2:]) < _LEAST_SIDE:
        return Verdict(white, torch.ones_like(white), is_doubtful=False)
    network = shipped_helper("inspector", Inspector, y.dtype, y.device)
    with no_autocast(y):
        findings = [network(_crops(one)) for one in (y if decoded is None else decoded)]
    fit = torch.cat([found.fit for found in findings]).view(-1, 1, 1, 1)
    noise = with_rounding(torch.cat([found.noise for found in findings]).view(-1, 1, 1, 1))
    noise = torch.where(noise > (_UNNOTICED * white).clamp_min(_CLEAR_NOISE), noise, white)

    none, full = _RAMP if decoded is None else _RAMP_FOR_JPEG
    share = ((fit - none) / (full - none)).clamp(0, 1)
    in_doubt = (share > 0) & (fit < _SURE) & (noise <= _CLEAR_NOISE)
    may_warn = decoded is None and min(y.shape[2:]) >= _LEAST_SIDE_TO_WARN
    return Verdict(noise, share, may_warn and bool(in_doubt.any()))


def warn_of_doubt(span: Tensor | float) -> None:
    """A noise as large as the data's `span` leaves the method l2 nothing but its prior, the interpolation."""
    noise = max(1, torch.as_tensor(span).max().item())
    warnings.warn(
        "the picture may have been sharpened, or reduced without antialiasing; if its halos or jagged edges "
        f"grow, give the method l2 and the noise {noise:.3g}, which only interpolates; if not, give the "
        "filter bicubic",
        stacklevel=2,
    )


def _crops(y: Tensor) -> Tensor:
    """(1, N, 3, h, w). Channels that make no colour are looked at as their mean."""
    # From the windows by which it would be judged if it were streamed, so that both ways agree.
    (sample,), _ = sample_of(lambda _, window: (y[None, :, *window], None), (), y.shape[1:])
    sample = sample if len(sample) == 3 else sample.mean(0, keepdim=True)
    count = min(max(sample[0].numel() // _SAMPLES_FOR_A_CROP, _FEWEST_CROPS), _MOST_CROPS)
    return detailed_crops(sample, count).expand(-1, 3, -1, -1)[None]
