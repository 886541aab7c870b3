"""Where each sample of each frame lies in the reference, and how far it can be trusted."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from fsr_torch._devices import median
from fsr_torch._tensors import local_max
from fsr_torch.restore.frames.alignment import Aligner, moved
from fsr_torch.restore.frames.fields import Reader, places, smooth
from fsr_torch.restore.frames.pieces import Optics, Piece
from fsr_torch.restore.frames.registration import exposed, in_the_middle, refined

# These did best on synthetic bursts of the training pictures. Lengths are in small pixels.
_RIGID = 0.06
"""A frame whose motion is this near to one shift, RMS, is taken to be shifted."""
_ALIASING = 0.25
"""The share of the energy of their finest detail by which sound frames may differ."""
_ROUNDS, _PLAY, _WINDOW = 5, 0.15, 3.0
"""How often optical flow is refined, by about how much, and from how wide a neighbourhood."""
_MERIT = 1.6
"""By what factor it must then fit better than one motion for the whole frame."""


@dataclass
class Track:
    index: int
    frame: Tensor
    """(C, h, w), at the reference's exposure."""
    flow: Tensor
    """(2, h, w): each sample's place in the reference, less its own, by one motion for the whole frame."""
    local_flow: Tensor
    """The same by optical flow."""
    confidence: Tensor
    """0 where it plainly shows something else."""


def track(
    burst: Tensor, reference: int, noise: float, progress: Callable[[list[int]], Iterable[int]]
) -> list[Track]:
    """For those of the (K, C, h, w) frames that add something, with the reference in the middle."""
    grey, own = burst.mean(1), places(burst)
    follower, tracks = _Follower(burst[reference], noise), dict[int, Track]()
    for k in progress([k for k in range(len(burst)) if k != reference]):
        # A copy would count its noise twice.
        if not any((grey[k] - grey[j]).abs().mean() < 0.1 * noise for j in (reference, *tracks)) and (
            found := follower(k, burst[k])
        ):
            tracks[k] = found
    if rigid := [k for k, found in tracks.items() if found.flow.stride(2) == 0]:
        shifts = torch.stack([own.new_zeros(2), *(tracks[k].flow[:, 0, 0] for k in rigid)])
        for k, shift in zip(rigid, refined(grey[[reference, *rigid]], shifts, 0)[1:], strict=True):
            tracks[k].flow = shift.view(2, 1, 1).expand_as(own)
    order = in_the_middle(list(tracks), reference)
    still = own.new_zeros(()).expand_as(own)
    tracks[reference] = Track(reference, burst[reference], still, still, torch.ones_like(own[0]))
    return [tracks[k] for k in order]


class _Follower:
    def __init__(self, reference: Tensor, noise: float) -> None:
        grey = reference.mean(0)
        self._noise, self._own, self._aligner = noise, places(grey), Aligner(grey)
        self._colour, self._soft = Reader(reference), Reader(smooth(reference, 0.7))
        # Frames differ by their aliasing, which is strong where their finest detail is.
        self._detail = Reader(smooth((grey - smooth(grey, 1)).square(), 1.5)[None])

    def __call__(self, index: int, frame: Tensor) -> Track | None:
        motion, own = self._aligner(frame.mean(0), affine=True), self._own
        at = moved(motion, own)
        frame, alike = exposed(frame, self._colour(at), self._colour.covers(at))
        if not alike:
            return None
        flow, dense = at - own, moved(motion, own + _optical_flow(frame.mean(0), self._colour(at).mean(0)))
        shift, soft = flow.mean((1, 2), keepdim=True), Reader(smooth(frame, 0.7))(own)
        flow = shift.expand_as(own) if (flow - shift).square().mean().sqrt() < _RIGID else flow
        misfit = torch.minimum(*(smooth(self._misfit(soft, there), 1) for there in (at, dense)))
        ratio = local_max(misfit[None, None], 1)[0, 0] / (4 * self._tolerance(at))
        confidence = self._colour.covers(at, -1) / (1 + ratio.square().square())
        return Track(index, frame, flow, dense - own, confidence) if confidence.mean() > 0.1 else None

    def _misfit(self, soft: Tensor, at: Tensor) -> Tensor:
        return (soft - self._soft(at)).square().mean(0) * self._soft.covers(at)

    def _tolerance(self, at: Tensor) -> Tensor:
        return 0.3 * self._noise**2 + _ALIASING * self._detail(at)[0] + 1e-6


def _optical_flow(frame: Tensor, reference: Tensor) -> Tensor:
    from skimage.registration import optical_flow_ilk

    planes = Reader(frame[None])(places(frame))[0], reference  # reading has smoothed the reference
    flow = optical_flow_ilk(
        *(10 * plane.cpu().numpy() for plane in planes), radius=5, num_warp=4, prefilter=True
    )
    return smooth(torch.from_numpy(flow).to(frame.device).to(frame.dtype), 1.5)


def settled(tracks: list[Track], window: list[slice], optics: Optics, noise: float) -> Piece:
    """A window on the frames, with places and confidence refined against their fused picture.

    That has none of the frames' aliasing, which optical flow follows as readily as motion.
    """
    frames, gates = [t.frame for t in tracks], [t.confidence for t in tracks]
    piece, local = Piece.cut(frames, [[t.flow, t.local_flow] for t in tracks], gates, window)
    judge = _Judge(piece, optics, noise)
    for _ in range(_ROUNDS):
        judge.refine(local, _PLAY)
    # Optical flow has to earn its place.
    plain, free = (smooth(judge.refine(part, 0).mul(judge.gate).mean(0), 3) for part in (piece, local))
    share = smooth(((plain / (free + 0.1 * noise**2) - _MERIT) * 4).clamp(0, 1), 2)
    share = Reader(local_max(share[None, None], 2)[0])(piece.at.flatten(1, 2)).view(piece.confidence.shape)
    piece.at, piece.confidence = (
        torch.lerp(piece.at, local.at, share),
        torch.lerp(piece.confidence, local.confidence, share),
    )
    judge.weigh(piece)
    return piece


class _Judge:
    def __init__(self, piece: Piece, optics: Optics, noise: float) -> None:
        self.gate, self._optics, self._noise = piece.confidence, optics, noise

    def refine(self, piece: Piece, play: float) -> Tensor:
        """Update its confidence, and move its places by up to about `play` pixels.

        Returns the local squared misfit.
        """
        noise, middle = self._noise, len(self.gate) // 2
        (residual,), ((down,), (across,)), seen = piece.grey().misfit(self._optics, 3e-3 + (noise / 0.1) ** 2)
        local = smooth(residual.square(), 1.5)
        if play:  # a step of Lucas and Kanade's, no further than the data can tell
            terms = torch.stack(
                [down * down, down * across, across * across, down * residual, across * residual]
            )
            a, b, c, u, v = smooth(terms * (piece.confidence * seen), _WINDOW)
            ridge = (smooth(local, _WINDOW) + noise**2) / (2 * _WINDOW * play) ** 2
            a, c = a + ridge, c + ridge
            step = (torch.stack([c * u - b * v, a * v - b * u]) / (a * c - b * b)).clamp(-0.5, 0.5)
            step[:, middle] = 0
            piece.at = piece.at + step
        # What the prior alone leaves is alike in all frames. The others outvote a reference that fits worse.
        usual = median(local, 0).minimum(local[middle]).clamp_min(noise**2 / 2)
        usual, outvoted = Reader(torch.stack([usual, (local[middle] - 2 * usual).clamp_min(0)]))(
            piece.at.flatten(1, 2)
        ).view(2, *local.shape)
        excess = (local - 1.5 * usual).clamp_min(0) + outvoted
        piece.confidence = self.gate * noise**2 / (noise**2 + excess)
        piece.confidence[middle] = self.gate[middle]
        return local

    def weigh(self, piece: Piece) -> None:
        """The final confidence.

        What even a weak prior leaves of the frames, the model cannot explain: it is noise.
        """
        noise, middle = self._noise, len(self.gate) // 2
        # The fit absorbs a part of any error, and a second fit of white noise shows how large a part.
        generator = torch.Generator().manual_seed(0)
        probe = torch.randn(self.gate.shape, generator=generator, device="cpu").to(self.gate)
        both, weights = (
            Piece(torch.stack([piece.y.mean(0), probe]), piece.at, piece.confidence),
            piece.confidence,
        )
        (residual, echo), _, seen = both.misfit(self._optics, 5e-4)
        left = smooth(echo.square() * weights, 4).sum(0) / smooth(seen * weights, 4).sum(0).clamp_min(1e-6)
        own = smooth(residual.square(), 1.5)
        pooled = (own * weights).sum(0) / weights.sum(0).clamp_min(1e-6)
        variance = (own + pooled) / (2 * left.clamp(0.1, 1))
        trust = noise**2 / (noise**2 + 1.5 * (variance - 1.3 * noise**2 / len(piece.y)).clamp_min(0))
        trust[middle] = 1
        # Wrong motion errs alike in all frames, and does not average out as noise does. Hence the square.
        piece.confidence = weights.minimum(trust).square()
