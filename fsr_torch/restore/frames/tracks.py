"""Where each sample of each frame lies in the reference, from a comparison of the two."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from fsr_torch.restore.frames.alignment import move, shifting
from fsr_torch.restore.frames.exposure import match_exposure
from fsr_torch.restore.frames.fields import Reader, places, smooth, spline_smoothed
from fsr_torch.restore.frames.flow import optical_flow

# These did best on synthetic bursts of the training pictures. Lengths are in samples.
_RIGID = 0.06
"""A frame whose motion is this near to one shift, RMS, is taken to be shifted."""
_SOFT = 0.7
"""Frames are compared under this Gaussian."""
_SOFT_NOISE = 0.3
"""The variance of the noise in such a difference, generously, over that in a frame."""
_ALIASING = 0.25
"""The share of the energy of their finest detail by which sound frames may differ."""
_MOSAIC_ALIASING = 10.0
"""So many times more in a mosaic."""
_GATE = 4.0
"""A sample has half its confidence where the misfit is this many times what noise and aliasing explain."""
_SMEARING = 150.0
"""A smeared frame's error counts as this many times its smear squared times the finest detail's energy."""
_FLOW_MERIT = 1.0
"""A part moves by itself if optical flow lowers the misfit by this many times what those two explain."""
_LEAST_SHARE, _MOST_UNEXPLAINED = 0.1, 0.5
"""A frame is left out unless that share of it fits, or if that share of its variance stays unexplained."""


@dataclass(frozen=True)
class Frame:
    samples: Tensor
    """(C, h, w), with any gaps filled in."""
    picture: Tensor
    """The same, or for a mosaic a rough RGB picture."""
    weights: Tensor
    """(h, w): how far each sample is trusted before any motion is known."""
    colours: Tensor | None
    """(h, w): the channel of each sample of a mosaic."""
    smear: float
    """The share of its detail that it has lost, from 0 to 1."""

    def turned(self) -> Self:
        """By half a circle."""
        tensors = self.samples, self.picture, self.weights, self.colours
        return type(self)(*[None if t is None else t.flip(-2, -1) for t in tensors], self.smear)  # type: ignore[arg-type, call-arg]


@dataclass
class Track:
    frame: Frame
    """At the reference's exposure."""
    motion: Tensor
    """One for the whole frame, as `Aligner` gives it."""
    flow: Tensor
    """(2, h, w): how far each sample moves beyond that, by optical flow."""
    moving: Tensor
    """(h, w): where that plainly fits better."""
    gate: Tensor
    """(h, w): 0 where it plainly shows something else than the reference."""

    @classmethod
    def rigid(cls, frame: Frame, motion: Tensor) -> Self:
        """For a frame that all moves as one, and is all to be trusted."""
        one = motion.new_ones(()).expand_as(frame.weights)
        return cls(frame, motion, motion.new_zeros(()).expand(2, *one.shape), one == 0, one)

    @property
    def is_shifted(self) -> bool:
        return torch.equal(self.motion, shifting(self.motion[:, 0]))


class Tracker:
    """Compares frames with the reference. `sharp` is a frame of the same scene that is not smeared."""

    def __init__(self, reference: Frame, sharp: Frame, noise: float) -> None:
        self._reference, self._noise = reference, noise
        self._own = places(reference.samples)
        self._picture = Reader(reference.picture)
        self._soft = Reader(smooth(reference.picture, _SOFT))
        # Frames differ by their aliasing, which is strong where their finest detail is.
        detail = _finest_detail(reference)
        if sharp is not reference:
            detail = smooth(detail, 2) * (_finest_detail(sharp).mean() / detail.mean().clamp_min(1e-30))
        self._detail = Reader(detail[None])

    def own_track(self) -> Track:
        """That of the reference."""
        frame = self._weighed(self._reference, self._detail(self._own)[0])
        return Track.rigid(frame, shifting(self._own.new_zeros(2)))

    def __call__(self, frame: Frame, motion: Tensor) -> Track | None:
        """None if the frame, with that whole motion, does not show the reference's scene."""
        at, picture = move(motion, self._own), spline_smoothed(frame.picture)
        aligned, seen = self._picture(at), self._picture.covers(at)
        smear = abs(frame.smear - self._reference.smear)
        gain, offset, is_alike = match_exposure(picture, aligned, seen, smeared=smear > 0)
        if not is_alike:
            return None
        picture = torch.addcmul(offset, picture, gain)
        moved = move(motion, self._own + optical_flow(picture.mean(0), aligned.mean(0)))

        soft, detail = smooth(picture, _SOFT), self._detail(at)[0]
        usual = _SOFT_NOISE * self._noise**2 + (_ALIASING + _SMEARING * smear**2) * detail + 1e-6
        whole, local = self._misfit(soft, at), self._misfit(soft, moved)
        misfit = whole.minimum(local)
        gate = self._picture.covers(at, -1) / (1 + (misfit / (_GATE * usual)).square().square())
        # On a blank sky most samples fit under any motion, and only the stars' energy tells.
        unexplained = ((misfit - _GATE * usual).clamp_min(0) * seen).mean()
        if gate.mean() < _LEAST_SHARE or unexplained > _MOST_UNEXPLAINED * soft.var((1, 2)).mean() + 1e-6:
            return None

        if frame.colours is not None:
            gain, offset = (values.flatten()[frame.colours] for values in (gain, offset))
        frame = replace(frame, samples=torch.addcmul(offset, frame.samples, gain))
        moving = smooth((whole - local) / usual, 2) > _FLOW_MERIT
        return Track(self._weighed(frame, detail), self._simplest(motion, at), moved - at, moving, gate)

    def _weighed(self, frame: Frame, detail: Tensor) -> Frame:
        """A smeared frame counts for less wherever there is detail to lose."""
        if not frame.smear:
            return frame
        variance = self._noise**2 + _SMEARING * frame.smear**2 * detail
        return replace(frame, weights=frame.weights * (self._noise**2 / variance))

    def _misfit(self, soft: Tensor, at: Tensor) -> Tensor:
        return smooth((soft - self._soft(at)).square().mean(0) * self._soft.covers(at), 1)

    def _simplest(self, motion: Tensor, at: Tensor) -> Tensor:
        flow = at - self._own
        shift = flow.mean((1, 2))
        return shifting(shift) if (flow - shift.view(2, 1, 1)).square().mean().sqrt() < _RIGID else motion


def _finest_detail(frame: Frame) -> Tensor:
    """Its local energy."""
    if frame.colours is None:
        grey = frame.picture.mean(0)
        return smooth((grey - smooth(grey, 1)).square(), 1.5)
    # Each colour has few samples, so all that the rough picture lacks may alias, and more strongly.
    lacking = frame.samples[0] - frame.picture.gather(0, frame.colours[None])[0]
    return _MOSAIC_ALIASING * smooth(lacking.square(), 1.5)
