"""Where each sample of each frame lies in the reference, and how far it can be trusted."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from fsr_torch._tensors import local_max
from fsr_torch.fusion.alignment import Aligner, moved
from fsr_torch.fusion.fields import Reader, places, smooth
from fsr_torch.fusion.pieces import Optics, Piece
from fsr_torch.fusion.registration import exposed, in_the_middle, refined

P = dict(rigid=0.12, dense=1.6, alias=0.03, tau=0.15, kappa=2.0, mu=3e-3, rounds=2, win=3.0, rad=5, base=1.5)


@dataclass
class Track:
    index: int
    frame: Tensor
    """(C, h, w), at the reference's exposure."""
    flow: Tensor
    """(2, h, w): each sample's place in the reference, less its own."""
    confidence: Tensor
    play: float
    """How far the flow may be off, in pixels."""


def track(
    burst: Tensor, reference: int, noise: float, progress: Callable[[list[int]], Iterable[int]]
) -> list[Track]:
    """For those of the (K, C, h, w) frames that add something, with the reference in the middle."""
    grey, own = burst.mean(1), places(burst)
    follower, tracks = _Follower(burst[reference], noise), {}
    for k in progress([k for k in range(len(burst)) if k != reference]):
        # A copy would count its noise twice.
        if not any((grey[k] - grey[j]).abs().mean() < 0.1 * noise for j in (reference, *tracks)) and (
            found := follower(k, burst[k])
        ):
            tracks[k] = found
    if rigid := [k for k, found in tracks.items() if found.play == 0]:
        shifts = torch.stack([own.new_zeros(2), *(tracks[k].flow[:, 0, 0] for k in rigid)])
        for k, shift in zip(rigid, refined(grey[[reference, *rigid]], shifts, 0)[1:], strict=True):
            tracks[k].flow = shift.view(2, 1, 1).expand_as(own)
    order = in_the_middle(list(tracks), reference)
    tracks[reference] = Track(
        reference, burst[reference], own.new_zeros(()).expand_as(own), torch.ones_like(own[0]), 0
    )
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
        play, shift = 0.0, (at - own).mean((1, 2), keepdim=True)
        if (at - own - shift).square().mean().sqrt() < P["rigid"] / 3:
            at = own + shift
        else:
            play = P["tau"] / 3
        soft = Reader(smooth(frame, 0.7))(own)
        dense = moved(motion, own + _optical_flow(frame.mean(0), self._colour(moved(motion, own)).mean(0)))
        before, after = (smooth(self._misfit(soft, places), 4) for places in (at, dense))
        # Optical flow also follows aliasing and noise, so it has to earn its place.
        share = smooth(((before / (after + self._tolerance(dense) / 8) - P["dense"]) * 2).clamp(0, 1), 2)
        if share.mean() > 0.03:
            at, play = torch.lerp(at, dense, local_max(share[None, None], 3)[0, 0]), P["tau"]
        ratio = local_max(smooth(self._misfit(soft, at), 1)[None, None], 1)[0, 0] / self._tolerance(at)
        confidence = self._colour.covers(at, -1) / (1 + (ratio / 4).square().square())
        return Track(index, frame, at - own, confidence, play) if confidence.mean() > 0.1 else None

    def _misfit(self, soft: Tensor, at: Tensor) -> Tensor:
        return (soft - self._soft(at)).square().mean(0) * self._soft.covers(at)

    def _tolerance(self, at: Tensor) -> Tensor:
        return 0.3 * self._noise**2 + P["alias"] * self._detail(at)[0] + 1e-6


def _optical_flow(frame: Tensor, reference: Tensor) -> Tensor:
    from skimage.registration import optical_flow_ilk

    planes = Reader(frame[None])(places(frame))[0], reference  # reading has smoothed the reference
    flow = optical_flow_ilk(
        *(10 * plane.cpu().numpy() for plane in planes), radius=P["rad"], num_warp=4, prefilter=True
    )
    return smooth(torch.from_numpy(flow).to(frame.device).to(frame.dtype), 1.5)


def settle(piece: Piece, plays: list[float], optics: Optics, noise: float) -> None:
    """Refine a piece's places and confidence against its fused picture, which has none of the frames' aliasing."""
    gate, middle, play = piece.confidence, len(plays) // 2, piece.at.new_tensor(plays).view(-1, 1, 1)
    rounds = P["rounds"] if any(plays) else 0
    for left in reversed(range(rounds + 1)):
        residual, slopes, seen = piece.misfit(optics, P["mu"] + (noise / 0.06) ** 2)
        local = smooth(residual.square(), 1.5)
        if left:
            # Lucas–Kanade steps, no further than the data can tell.
            (down, across), weight = slopes, piece.confidence * seen
            terms = torch.stack(
                [down * down, down * across, across * across, down * residual, across * residual]
            )
            a, b, c, u, v = smooth(terms * weight, P["win"])
            ridge = (smooth(local, P["win"]) + noise**2) / (
                P["win"] ** 2 * 4 * play.square().clamp_min(1e-12)
            )
            a, c = a + ridge, c + ridge
            piece.at = piece.at + (torch.stack([c * u - b * v, a * v - b * u]) / (a * c - b * b)).clamp(
                -0.5, 0.5
            )
        usual = Reader(local[middle, None])(piece.at.flatten(1, 2)).view(local.shape)
        excess = (local - P["base"] * usual.clamp_min(noise**2)).clamp_min(0)
        piece.confidence = gate * noise**2 / (noise**2 + P["kappa"] * excess)
        piece.confidence[middle] = gate[middle]
