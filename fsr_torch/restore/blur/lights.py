"""Tell the counts of a microscope or a telescope from photographs and scans, under a stated blur."""

import torch
from torch import Tensor

from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.models.light.camera import block_noise
from fsr_torch.models.light.canvas import envelopes
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import blur_of
from fsr_torch.support.tensors import Size, dot, local_mean, spatial

_MOST_FILLED = 0.3
"""Lights fill less than this share of the range around them. A photograph's edges fill half."""
_ON_THE_FLOOR, _LEAST_FLOOR = 0.05, 0.4
"""Within its noise and the first share of that range, at least the second share of the picture is floor."""
_SHOT, _STEADY = 1.25, 4
"""Shot noise makes the brightest tenth of the blocks vary more than the darkest third, by the first factor.
Their quartiles lie within the second, as those of detail that passes for noise do not."""


@torch.no_grad()
def suits_light(y: Tensor, op: Degradation) -> bool:
    """Stars, beads and filaments do, and so does a volume of photon counts. CT and photographs do not."""
    return (y.ndim == 5 and _has_shot_noise(y, op)) or _shows_lights(y, op)


@torch.no_grad()
def is_photograph(y: Tensor, op: Degradation) -> bool:
    """Whether it is a picture, and neither a microscope's nor a telescope's."""
    return y.ndim == 4 and not _shows_lights(y, op) and not _has_shot_noise(y, op)


def _shows_lights(y: Tensor, op: Degradation) -> bool:
    kernel, scales = _mean_blur(y, op)
    y, dims = y.mean(1, keepdim=True), spatial(y)
    floor, ceiling = envelopes(y, max(n // (2 * s) for n, s in zip(kernel.shape, scales, strict=True)))
    above, contrast = local_mean(y, 1) - floor, ceiling - floor
    filled = dot(above, contrast) / dot(contrast, contrast)
    is_floor = above <= 2 * estimate_noise(y) + _ON_THE_FLOOR * contrast + 1e-6
    return bool(((filled < _MOST_FILLED) & (is_floor.float().mean(dims, keepdim=True) > _LEAST_FLOOR)).all())


def _has_shot_noise(y: Tensor, op: Degradation) -> bool:
    for plane in y.mean(1):
        levels, variances = block_noise(plane, torch.ones_like(plane, dtype=torch.bool), *_mean_blur(y, op))
        if not (tenth := len(levels) // 10):
            return False
        variances = variances[levels.argsort()]
        low, typical, high = variances[-tenth:].quantile(variances.new_tensor([0.25, 0.5, 0.75]))
        if typical < _SHOT * variances[: 3 * tenth].median() or high > _STEADY * low:
            return False
    return True


def _mean_blur(y: Tensor, op: Degradation) -> tuple[Tensor, Size]:
    """One kernel for all samples and channels, and the scales."""
    blur = blur_of(op, y)
    assert blur is not None
    return blur[0].mean((0, 1)), tuple(axis.scale for axis in blur[1])
