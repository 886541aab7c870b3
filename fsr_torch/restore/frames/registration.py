"""The shifts between frames."""

from dataclasses import replace

import torch
from torch import Tensor

from fsr_torch import kernels
from fsr_torch.restore.frames.alignment import Aligner, move, shifting
from fsr_torch.restore.frames.burst import LEAST_SIDE, prepare
from fsr_torch.restore.frames.exposure import match_exposure
from fsr_torch.restore.frames.fields import Reader, places, spline_smoothed
from fsr_torch.restore.frames.pieces import Optics, cut, middle_window
from fsr_torch.restore.frames.steps import robust_weights, whole_step
from fsr_torch.restore.frames.tracks import Track
from fsr_torch.support.checks import check_float, whole
from fsr_torch.support.modes import eager
from fsr_torch.support.tensors import no_autocast, working

_SPAN = 5.0
"""A photograph's range is about this many standard deviations."""
_WINDOW, _ROUNDS, _LONGEST_STEP = 160, 4, 0.2
"""Shifts are refined on a middle of that side, this often, and by at most this much each time."""
_MU, _STEPS = 3e-4, 24
"""Of the picture that the frames make together: μ for each frame, and the steps of conjugate gradients."""
_APERTURE = 0.4
"""About the blur of a sample's own area, in samples, which stands in for the true one."""
_MANY = 6
"""From so many frames on, that picture is three times their size, and not twice."""


@eager("register")
@torch.no_grad()
def register(y: Tensor, *, reference: int | None = None) -> Tensor:
    """Each frame's shift against the reference, (B, K, 2), as `Frames` takes them.

    It finds motions of up to a quarter of the frame. Aliasing misleads a comparison of two frames, so the
    shifts are then refined against the picture that all frames make together.

    Args:
        y: The frames, (B, K, C, h, w).
        reference: The index of the frame whose shift is 0. None is the middle one, K // 2.

    Example:
        >>> x = fsr.Resize(2)(torch.rand(1, 1, 256, 256))
        >>> op = fsr.Frames(fsr.kernels.gaussian(9, 1.5), 2, torch.tensor([[1.3, -2.4], [0, 0]]))
        >>> fsr.register(op(x))[0, 0].round(decimals=1)
        tensor([ 1.3000, -2.4000])
    """
    check_frames(y)
    if not y.isfinite().all():
        raise ValueError("y holds NaN or infinite values; replace them")
    reference = reference_index(reference, y.shape[1])
    if min(y.shape[3:]) < LEAST_SIDE:
        raise ValueError(
            f"frames of size {tuple(y.shape[3:])} are too small to register; expected {LEAST_SIDE} a side"
        )
    with no_autocast(y):
        return torch.stack([_shifts(burst, reference) for burst in working(y).mean(2, keepdim=True)])


def _shifts(burst: Tensor, reference: int) -> Tensor:
    """(K, 2), for grey frames (K, 1, h, w)."""
    own = burst[reference]
    burst = (burst - own.mean()) / (_SPAN * own.std()).clamp_min(1e-30)
    aligner = Aligner(burst[reference, 0])
    reader = Reader(burst[reference])
    ones = torch.ones_like(own[0])
    motions = []
    tracks: list[Track] = []
    for k, frame in enumerate(burst):
        motions.append(shifting(own.new_zeros(2)) if k == reference else aligner(frame[0]))
        at = move(motions[k], places(frame))
        gain, offset, is_alike = match_exposure(spline_smoothed(frame), reader(at), reader.covers(at))
        track = Track.rigid(prepare(gain * frame + offset, ones, None), motions[k])
        if k == reference:
            tracks.insert(0, track)
        elif is_alike:
            tracks.append(track)
    if len(tracks) > 1:
        _refine(tracks)
    return torch.stack(motions)[:, :, 0]


def _refine(tracks: list[Track]) -> None:
    """Move their shifts, in place. The first is the reference's."""
    like = tracks[0].gate
    scale = 2 if len(tracks) < _MANY else 3
    aperture = kernels.gaussian(3 * scale, _APERTURE * scale, dtype=like.dtype, device=like.device)
    optics = Optics(aperture[None], [scale] * 2)

    piece, x = cut(tracks, middle_window(tracks[0], _WINDOW)).piece, None
    ones = torch.ones_like(piece.confidence[:1])
    for _ in range(_ROUNDS):
        x, residual, slopes, seen = piece.fit(optics, _MU * len(tracks), _STEPS, x)
        weights = seen * torch.stack([robust_weights(plane) for plane in residual])
        frames = zip(residual, slopes.unbind(1), weights, strict=True)
        steps = torch.stack([whole_step(*frame, ones, ones[:0])[:, 0] for frame in frames])
        steps = (steps - steps[0]).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        piece = replace(piece, at=piece.at + steps.T[:, :, None, None])
        for track, step in zip(tracks, steps, strict=True):
            track.motion[:, 0] += step


def check_frames(y: Tensor) -> None:
    check_float("y", y)
    if y.ndim != 5 or y.numel() == 0:
        raise ValueError(
            f"y must have shape (B, K, C, h, w), got {tuple(y.shape)}; use torch.stack(frames, 1) "
            "for frames (B, C, h, w), or torch.stack(frames)[None] for frames (C, h, w)"
        )


def reference_index(reference: int | None, count: int) -> int:
    """None is the middle one."""
    index = count // 2 if reference is None else whole("reference", reference, least=-count)
    if index >= count:
        raise ValueError(f"reference must be the index of one of {count} frames, from 0; got {reference}")
    return index % count
