"""A window on all frames at once, and the picture that they make there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.closed_form.functional import smooth_solution
from fsr_torch.closed_form.observation import observe
from fsr_torch.core.geometry import Grid, smooth_length
from fsr_torch.core.matrices.warp import Warp
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.description import interpolation
from fsr_torch.operators.warped import Warped
from fsr_torch.restore.frames.alignment import move
from fsr_torch.restore.frames.fields import deposited, places, smooth
from fsr_torch.restore.frames.tracks import Track

_BEYOND = 2
"""x reaches this many samples past the window, so that the other frames' samples near it can be used."""
_SPLINE = 4
"""And this many pixels more, which `Sampling` keeps clear of."""
_NEW_PLACE = 0.25
"""A sample this far from the reference's nearest, in samples, is wholly new."""
_ENOUGH = 0.03
"""So much confidence of other frames makes up for a smeared reference."""
_AREA = 3.0
"""The Gaussian, in samples, over which new places are counted."""


@dataclass(frozen=True)
class Optics:
    kernel: Tensor
    """(C|1, kh, kw)"""
    scales: Sequence[int]
    centred: bool = True

    @property
    def margins(self) -> list[int]:
        """The pixels of x before the window."""
        return [
            k // 2 + _SPLINE + _BEYOND * s for k, s in zip(self.kernel.shape[1:], self.scales, strict=True)
        ]

    def grids(self, samples: Sequence[int]) -> list[Grid]:
        """Those of a window of that size. x has a size that FFTs are fast for."""
        return [
            Grid(
                2 * smooth_length((n * s + 1) // 2 + margin, 5),
                n,
                2 * margin + (s - 1) * self.centred,
                2 * s,
                2,
            )
            for n, s, margin in zip(samples, self.scales, self.margins, strict=True)
        ]


class Fit(NamedTuple):
    """How the frames' samples fit a picture that they make together."""

    x: Tensor
    residual: Tensor
    """(K, h, w)"""
    slopes: Tensor
    """(2, K, h, w): of the picture at each sample, for each sample of motion."""
    seen: Tensor
    """(K, h, w): which samples lie within the picture."""


@dataclass(frozen=True)
class Piece:
    """The reference is the first frame."""

    y: Tensor
    """(C, K, h, w)"""
    at: Tensor
    """(2, K, h, w): where each sample lies among the reference's."""
    confidence: Tensor
    """(K, h, w)"""
    colours: Tensor | None
    """(K, h, w), for a mosaic."""
    picture: Tensor
    """(1, C, h, w): the reference's, to start from."""

    def problem(self, optics: Optics, start: Tensor | None = None, worth: float = 1) -> tuple[Tensor, Warped]:
        """The weighted frames, one below the other, and their operator."""
        grids = optics.grids(self.y.shape[2:])
        at = [
            along.flatten(0, 1) * grid.scale + grid.first / 2
            for along, grid in zip(self.at, grids, strict=True)
        ]
        confidence = self.confidence.flatten(0, 1)
        for pixel, taps, grid in zip(at, optics.kernel.shape[1:], grids, strict=True):
            # Nearer to the border, the blur would wrap around.
            confidence = confidence * ((pixel - (grid.size - 1) / 2).abs() <= (grid.size - 1 - taps) / 2)
        start = interpolation(self.picture, grids, circular=False) if start is None else start
        colours = None if self.colours is None else self.colours.flatten(0, 1)
        warp = Warp(optics.kernel, torch.stack(at), confidence, tuple(start.shape[2:]), colours, start)
        return self.y.flatten(1, 2)[None] * warp.weights, Warped(warp, grids, self.y.shape[1], worth)

    def fit(self, optics: Optics, mu: float, steps: int, start: Tensor | None = None) -> Fit:
        """For one channel, under a gradient prior, with that many steps of conjugate gradients at most."""
        y, op = self.problem(optics, start)
        x = smooth_solution(observe(y, op, None, y.dtype), mu, Limits(steps))
        values, slopes = op.warp.sampling.read_with_slopes(op.warp.blurred(x))
        seen = op.warp.sampling.inside.view(self.confidence.shape)
        slopes = slopes.view(self.at.shape) * slopes.new_tensor(optics.scales).view(2, 1, 1, 1)
        return Fit(x, (self.y[0] - values.view(seen.shape)) * seen, slopes, seen)

    def with_fallback(self, weights: Tensor) -> "Piece":
        """A smeared reference regains its (h, w) weights wherever no other frame makes up for it."""
        own, others = self.confidence[:1], self.confidence[1:]
        lacking = 1 - deposited(others, self.at[:, 1:]) / _ENOUGH
        return replace(self, confidence=torch.cat([own.maximum(lacking * weights), others]))

    def worth(self) -> float:
        """Against aliasing, in frames. One that repeats the reference's places adds nothing."""
        return 1 + self._new_places().mean().item()

    def without_repeats(self) -> "Piece":
        """With no more confidence in any area than the frames are worth there.

        Frames that repeat each other's places would weigh the data far more than any prior is tuned for.
        """
        worth, total = smooth(
            torch.stack([1 + self._new_places(), self.confidence.clamp_max(1).sum(0)]), _AREA
        )
        return replace(self, confidence=self.confidence * (worth / total.clamp_min(1)).clamp_max(1))

    def _new_places(self) -> Tensor:
        """(h, w): how many trusted samples lie between the reference's."""
        novelty = ((self.at - self.at.round()).abs().amax(0) / _NEW_PLACE).clamp_max(1)
        return (novelty * self.confidence.clamp_max(1)).sum(0)

    def grey(self) -> "Piece":
        """With one channel of samples, which a mosaic has already."""
        if self.colours is not None:
            return self
        return Piece(
            self.y.mean(0, keepdim=True), self.at, self.confidence, None, self.picture.mean(1, keepdim=True)
        )


class Cut(NamedTuple):
    piece: Piece
    """With each frame's whole motion, and its own weights as the confidence."""
    gate: Tensor
    flow: Tensor
    """(2, K, h, w): how far each sample moves beyond that, by optical flow."""
    moving: Tensor
    """Where that plainly fits better."""


def middle_window(track: Track, side: int) -> list[slice]:
    """For `cut`: the middle of that frame, with at most that side."""
    return [slice(max(n - side, 0) // 2, min((n + side) // 2, n)) for n in track.gate.shape]


def cut(tracks: Sequence[Track], window: Sequence[slice]) -> Cut:
    """Of each frame, the part that shows the reference's `window`. The first track is the reference's."""
    parts = [_part(track, window) for track in tracks]
    own = places(tracks[0].gate[*window])
    origin = own.new_tensor([side.start for side in window]).view(2, 1, 1)
    at = []
    for track, part in zip(tracks, parts, strict=True):
        corner = own.new_tensor([side.start for side in part]).view(2, 1, 1)
        at.append(move(track.motion, own + corner) - origin)

    def stack(planes: Sequence[Tensor]) -> Tensor:
        return torch.stack(
            [plane[..., part[0], part[1]] for plane, part in zip(planes, parts, strict=True)], -3
        )

    frames = [track.frame for track in tracks]
    colours = [frame.colours for frame in frames if frame.colours is not None]
    piece = Piece(
        stack([frame.samples for frame in frames]),
        torch.stack(at, 1),
        stack([frame.weights for frame in frames]) * stack([track.clarity for track in tracks]),
        stack(colours) if colours else None,
        frames[0].picture[None, :, *window],
    )
    return Cut(piece, *[stack([getattr(track, name) for track in tracks]) for name in Cut._fields[1:]])


def _part(track: Track, window: Sequence[slice]) -> list[slice]:
    """As large as the window, and within the frame."""
    middle = track.motion.new_tensor([(side.start + side.stop) / 2 for side in window]).view(2, 1, 1)
    shifts = (move(track.motion, middle) - middle).flatten().round().tolist()
    part = []
    for side, shift, n in zip(window, shifts, track.gate.shape, strict=True):
        length = side.stop - side.start
        start = min(max(side.start - int(shift), 0), n - length)
        part.append(slice(start, start + length))
    return part
