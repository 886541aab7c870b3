"""The gain and offset that bring a frame to the reference's exposure."""

from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.restore.frames.fields import shrink, smooth
from fsr_torch.restore.frames.steps import robust_weights

_MOST_SAMPLES, _SOFT = 1 << 13, 1.0
"""Both pictures are shrunk to about that many samples, and smoothed by that Gaussian."""
_SOFTER = 5.0
"""Or by this one, lest a smear pass for a loss of contrast."""
_ROUNDS = 3
_MOST_GAIN = 5.0
_MOST_LEFT, _NEGLIGIBLE = 0.25, 2e-3
"""Pictures are alike if the median misfit is at most that share of their spread, or negligible."""


class FrameExposure(NamedTuple):
    gain: Tensor
    """(C, 1, 1)"""
    offset: Tensor
    is_alike: bool
    """Whether most of some channel then matches the reference."""


def match_exposure(frame: Tensor, reference: Tensor, seen: Tensor, smeared: bool = False) -> FrameExposure:
    """For (C, h, w) pictures that are aligned, in the samples that are `seen`, (h, w).

    `smeared` says that they differ in sharpness.
    """
    small = shrink(torch.cat([frame, reference, seen[None].to(frame.dtype)]), _MOST_SAMPLES)
    ours, theirs = smooth(small[:-1], _SOFTER if smeared else _SOFT).chunk(2)
    seen = small[-1] > 0.99
    weights = seen.to(frame.dtype).expand_as(ours)

    def mean(values: Tensor) -> Tensor:
        return (weights * values).sum((1, 2), keepdim=True) / weights.sum((1, 2), keepdim=True).clamp_min(
            1e-30
        )

    for _ in range(_ROUNDS):  # matching the spreads, unlike a regression, is not biased by noise
        own_mean, their_mean = mean(ours), mean(theirs)
        gain = (
            (mean((theirs - their_mean).square()) + 1e-6) / (mean((ours - own_mean).square()) + 1e-6)
        ).sqrt()
        offset = their_mean - gain * own_mean
        left = theirs - gain * ours - offset
        weights = seen * robust_weights(left)

    def is_alike(channel: int) -> bool:
        most = _MOST_LEFT * theirs[channel][seen].std() + _NEGLIGIBLE
        return bool(1 / _MOST_GAIN < gain[channel] < _MOST_GAIN and left[channel][seen].abs().median() < most)

    return FrameExposure(gain, offset, bool(seen.sum() > 1) and any(map(is_alike, range(len(frame)))))
