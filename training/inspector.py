"""`python -m training.inspector fit --config training/recipes/inspector/shipped.yaml`"""

from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn
from torchvision.transforms.v2.functional import rgb_to_grayscale

from fsr_torch import Resize
from fsr_torch.lightning.chance import happens, pick, uniform
from fsr_torch.models.inspector import NOISE_UNIT, WIDTHS, Findings, Inspector
from fsr_torch.support.tensors import local_max
from training import spoiling
from training.cli import run
from training.helpers import HelperData, HelperTraining

_SIDE = 56
_SCALES = (2, 2, 2, 3, 4)
_OTHER_REDUCTION, _MISFIT, _NOISY, _GREY, _FAINT = 0.3, 0.55, 0.4, 0.08, 0.15
"""Shares of the spoilt samples."""
_PASTS, _HAS_A_PAST = 2, 0.3
"""So many times, an original has that chance to be changed before it is reduced."""
_NOISE_WEIGHT, _FLAWS_WEIGHT = 0.4, 1.0
_FAINT_FLAWS = 2 / 255


class Spoilt(NamedTuple):
    y: Tensor
    noiseless: Tensor
    plain: Tensor


def spoilt(patches: Tensor) -> Spoilt:
    """Each patch comes plain and in two other ways, so that what it shows cannot tell them apart."""
    samples = [sample for patch in patches.split(1) for sample in _three_ways(patch)]
    return Spoilt(*map(torch.cat, zip(*samples, strict=True)))


def _three_ways(x: Tensor) -> list[Spoilt]:
    scale = pick(_SCALES)
    x = x[..., : _SIDE * scale, : _SIDE * scale].contiguous()
    for _ in range(_PASTS):
        if happens(_HAS_A_PAST):
            x = pick(spoiling.PASTS)(x).clamp(0, 1).contiguous()
    if happens(_FAINT):
        x = torch.lerp(x, torch.rand(()), uniform(0, 0.7))
    plain = Resize(scale)(x).clamp(0, 1)
    is_grey = happens(_GREY)
    samples = []
    for y in (plain, _misfitting(x, plain), _misfitting(x, plain)):
        noisy = pick(spoiling.NOISES)(y).clamp(0, 1) if happens(_NOISY) else y
        noisy, y, truth = (rgb_to_grayscale(v, 3) if is_grey else v for v in (noisy, y, plain))
        samples.append(Spoilt(noisy.mul(255).round() / 255, y, truth))
    return samples


def _misfitting(x: Tensor, plain: Tensor) -> Tensor:
    y = spoiling.reduced_otherwise(x, x.shape[2] // _SIDE).clamp(0, 1) if happens(_OTHER_REDUCTION) else plain
    return pick(spoiling.MISFITS)(y).clamp(0, 1) if happens(_MISFIT) else y


def _fit(y: Tensor, plain: Tensor) -> Tensor:
    """The best share of the way from y's interpolation to its deconvolution, by least squares.

    Both the reduction and the interpolation pass about 1 − sin⁴(πf)/2 of a frequency f.
    """
    along = 1 - (torch.pi * torch.fft.fftfreq(_SIDE, device=y.device)).sin() ** 4 / 2
    passed = along[:, None] * along
    window = torch.hann_window(_SIDE, device=y.device).sqrt()
    seen, true = (torch.fft.fft2((v - v.mean((2, 3), True)) * window[:, None] * window) for v in (y, plain))
    added = seen / passed - seen * passed
    missing = true / passed - seen * passed
    tiny = 1e-7  # so that a blank patch fits
    agreement, power = (_mean((added.conj() * other).real) + tiny for other in (missing, added))
    return (agreement / power).clamp(0, 1)


def _mean(x: Tensor) -> Tensor:
    return x.flatten(1).mean(1)


class InspectorData(HelperData):
    degrade = staticmethod(spoilt)


class Inspection(HelperTraining):
    """A further layer must draw the flaws from the inspector's features, which teaches far faster."""

    def __init__(self, lr: float = 3e-3, weight_decay: float = 0.02, weights: Path | None = None) -> None:
        super().__init__(Inspector(), lr, weight_decay)
        if weights is not None:
            self.network.load_state_dict(load_file(weights))
        self.draw_flaws = nn.Sequential(nn.Conv2d(WIDTHS[1], 4, 3, padding=1), nn.PixelShuffle(2))

    def training_step(self, batch: Spoilt) -> Tensor:
        fit, noise, flaws = self._losses(batch)
        return self._logged(fit + _NOISE_WEIGHT * noise + _FLAWS_WEIGHT * flaws, len(batch.y))

    def validation_step(self, batch: Spoilt) -> None:
        names = "val_fit", "val_noise", "val_flaws"
        self.log_dict(dict(zip(names, self._losses(batch), strict=True)), batch_size=len(batch.y))

    def _losses(self, batch: Spoilt) -> tuple[Tensor, Tensor, Tensor]:
        y, noiseless, plain = batch
        found: Findings = self.network(y[:, None])
        fit = F.binary_cross_entropy_with_logits(found.fit_logit, _fit(noiseless, plain))
        log_noise = (_mean((y - noiseless).square()).sqrt() / NOISE_UNIT).log1p()

        brightness = y.mean(1, keepdim=True)
        contrast = local_max(brightness, 2) + local_max(-brightness, 2) + _FAINT_FLAWS
        flaws = 8 * (brightness - plain.mean(1, keepdim=True)) / contrast  # of order 1
        drawn = self.draw_flaws(found.features).float()
        return fit, F.smooth_l1_loss(found.log_noise, log_noise), F.smooth_l1_loss(drawn, flaws)


if __name__ == "__main__":
    run(Inspection, InspectorData)
