"""One motion for a whole frame: where its samples lie in the reference."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.restore.frames.fields import Reader, mean_of_known, places, smooth, spline_smoothed
from fsr_torch.restore.frames.peaks import Correlator
from fsr_torch.restore.frames.steps import least_squares, robust_weights, whole_step

_COARSEST, _LEAST_SIDE = 320, 64
"""The pyramid is halved until its longer side is at most the first, or its shorter one below the second."""
_SOFT = 0.8
"""The Gaussian, in samples, that takes most aliasing out of each level."""
_MOST_SAMPLES = 1 << 15
"""A fit looks at about this many."""
_TRIAL_STEPS, _FIRST_STEPS, _LATER_STEPS = 5, 12, 3
"""For each candidate peak, on the coarsest level, and on each finer one."""
_LONGEST_STEP, _SETTLED = 2.0, 2e-3
"""In samples: how far one step may move any of them, and below how much the fit ends."""
_AS_GOOD = 1.05
"""A texture that repeats fits about as well in several places, of which the nearest is the likeliest."""
_AS_WIDE = 1.3
"""Shifts whose typical misfits are within this factor fit about the same area."""
_LOCAL, _NEGLIGIBLE = 2.0, 1e-3
"""The Gaussian over which that misfit is taken, and the share of the variance below which it is none."""


class Aligner:
    """Aligns frames, (h, w), with one reference. A motion is (2, 3): a place is motion·(1, row, column)."""

    def __init__(self, reference: Tensor) -> None:
        levels = _pyramid(reference)
        self._correlator = Correlator(levels[-1])
        self._readers = [Reader(smooth(level, _SOFT)[None]) for level in levels]

    def __call__(self, frame: Tensor, affine: bool = False) -> Tensor:
        """A shift, or with `affine` any linear motion."""
        levels = _pyramid(frame)
        soft = [spline_smoothed(smooth(level, _SOFT)[None])[0] for level in levels]
        motion = self._likeliest(soft[-1], self._correlator.peaks(levels[-1]))
        motion = _fit(self._readers[-1], soft[-1], motion, affine, _FIRST_STEPS).motion
        for reader, level in zip(self._readers[-2::-1], soft[-2::-1], strict=True):
            # Pixel p of a level lies at 2p + ½ on the next finer one.
            motion[:, 0] = 2 * motion[:, 0] + 0.5 - motion[:, 1:].sum(1) / 2
            motion = _fit(reader, level, motion, affine, _LATER_STEPS).motion
        return motion

    def _likeliest(self, frame: Tensor, shifts: list[Tensor]) -> Tensor:
        tried = [_fit(self._readers[-1], frame, shifting(shift), False, _TRIAL_STEPS) for shift in shifts]
        if len(tried) > 1:
            # A bright object that moves by itself can rule the squared error, but not the area that fits.
            tried = _about_the_best(tried, [_typical_misfit(fit) for fit in tried], _AS_WIDE)
            tried = _about_the_best(tried, [fit.left for fit in tried], _AS_GOOD)
        return min((fit.motion for fit in tried), key=lambda motion: motion[:, 0].norm().item())


class _Fit(NamedTuple):
    motion: Tensor
    residual: Tensor
    """(h, w), in standard deviations of the frame."""
    seen: Tensor
    """1 where the reference shows the sample, and otherwise 0."""
    left: float
    """The share of the frame's variance that the reference does not explain. Infinite for a negative."""


def _about_the_best(fits: list[_Fit], misfits: list[float], factor: float) -> list[_Fit]:
    return [fit for fit, misfit in zip(fits, misfits, strict=True) if misfit <= factor * min(misfits) + 1e-6]


def _typical_misfit(fit: _Fit) -> float:
    """The geometric mean of the local squared residual."""
    local = mean_of_known(fit.residual.square(), fit.seen, _LOCAL).clamp_min(0)
    mean = ((local + _NEGLIGIBLE).log() * fit.seen).sum() / fit.seen.sum().clamp_min(1)
    return mean.exp().item() if fit.left < math.inf else math.inf


def shifting(shift: Tensor) -> Tensor:
    """The motion that is only that shift."""
    return torch.cat([shift[:, None], torch.eye(2, dtype=shift.dtype, device=shift.device)], 1)


def move(motion: Tensor, at: Tensor) -> Tensor:
    offset, by_row, by_column = motion[:, :, None, None].unbind(1)
    return offset + by_row * at[0] + by_column * at[1]


def _pyramid(plane: Tensor) -> list[Tensor]:
    levels = [plane]
    while max(levels[-1].shape) > _COARSEST and min(levels[-1].shape) >= _LEAST_SIDE:
        levels.append(F.avg_pool2d(smooth(levels[-1], _SOFT)[None], 2)[0])
    return levels


def _fit(reference: Reader, frame: Tensor, motion: Tensor, affine: bool, steps: int) -> _Fit:
    """A better motion, allowing for exposure."""
    stride = max(int(math.sqrt(frame.numel() / _MOST_SAMPLES)), 1)
    at, frame = places(frame)[:, ::stride, ::stride], frame[::stride, ::stride]
    middle = at.mean((1, 2))
    inside = reference.covers(at, 2)
    terms = torch.cat([torch.ones_like(at[:1]), at - middle[:, None, None]])[: 3 if affine else 1]
    trust = torch.ones_like(frame)
    for _ in range(steps):
        there = move(motion, at)
        (values,), slopes = reference.with_slopes(there)
        seen = (inside & reference.covers(there, 2)).to(at.dtype)
        exposure = torch.stack([values, torch.ones_like(values)])
        gain, offset = least_squares(exposure, frame, seen * trust)
        residual = (frame - gain * values - offset) * seen
        trust = robust_weights(residual)

        change = F.pad(
            whole_step(residual, gain * slopes[:, 0], seen * trust, terms, exposure), (0, 3 - len(terms))
        )
        farthest = (change[:, 0].abs() + (change[:, 1:].abs() * middle).sum(1)).max().item()
        change[:, 0] -= (change[:, 1:] * middle).sum(1)  # the terms count from the middle
        motion = motion + change / max(farthest / _LONGEST_STEP, 1)
        if farthest < _SETTLED:
            break
    spread = ((frame - (frame * seen).sum() / seen.sum().clamp_min(1)) * seen).square().sum()
    spread = spread.clamp_min(1e-12)
    left = (residual.square().sum() / spread).item() if gain > 0 else math.inf
    return _Fit(motion, residual * (seen.sum() / spread).sqrt(), seen, left)
