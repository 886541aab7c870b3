"""Whether a picture is the plain reduction that `upscale` assumes when it is told nothing.

One that was sharpened, reduced without antialiasing or dithered is not. Undoing the reduction would then make
its flaws stronger, and be worse than interpolation.
"""

import torch
from torch import Tensor

from fsr_torch.models.inspector import Inspector
from fsr_torch.models.own_format import shipped_helper
from fsr_torch.restore.blur.estimation import detailed_crops
from fsr_torch.restore.methods import with_rounding
from fsr_torch.restore.sampling import sample_of
from fsr_torch.support.tensors import no_autocast

_LEAST_SIDE, _CROPS = 16, 16
# These did best on spoilt and on clean reductions of the training pictures.
_NO_FIT, _FULL_FIT = 0.35, 0.8
"""The inspector's fit at which nothing of the solve is kept, and at which all is."""
_CLEAR_NOISE, _UNNOTICED = 3 / 255, 1.3
"""Its noise counts if it passes the first, and the estimate of white noise by the second factor."""


@torch.no_grad()
def inspect(y: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
    """The noise level, and how much of the way from interpolation to the solve to go; each (B, 1, 1, 1).

    y is (B, C, h, w) on the 0–1 scale, and `white` is the level of its white noise.
    """
    if min(y.shape[2:]) < _LEAST_SIDE:
        return white, torch.ones_like(white)
    network = shipped_helper(Inspector, y.dtype, y.device)
    with no_autocast(y):
        findings = [network(_crops(one)) for one in y]
    fit = torch.cat([found.fit for found in findings]).view(-1, 1, 1, 1)
    noise = with_rounding(torch.cat([found.noise for found in findings]).view(-1, 1, 1, 1))
    is_noisier = noise > (_UNNOTICED * white).clamp_min(_CLEAR_NOISE)
    return torch.where(is_noisier, noise, white), ((fit - _NO_FIT) / (_FULL_FIT - _NO_FIT)).clamp(0, 1)


def _crops(y: Tensor) -> Tensor:
    """(1, N, 3, h, w). Channels that make no colour are looked at as their mean."""
    # From the windows by which it would be judged if it were streamed, so that both ways agree.
    (sample,), _ = sample_of(lambda _, window: (y[None, :, *window], None), (), y.shape[1:])
    sample = sample if len(sample) == 3 else sample.mean(0, keepdim=True)
    return detailed_crops(sample, _CROPS).expand(-1, 3, -1, -1)[None]
