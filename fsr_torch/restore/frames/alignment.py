"""One motion for a whole frame: where its samples lie in the reference."""

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._tensors import local_max
from fsr_torch.restore.frames.fields import Reader, least_squares, places, robust_weights, smooth

_SEARCH, _COARSE, _CANDIDATES = 0.3, 320, 5
"""It looks this share of the frame away, on frames of at most that side, and tries out so many peaks."""


class Aligner:
    """Aligns frames, (h, w), with one reference. A motion is (2, 3): a place is motion·(1, row, column)."""

    def __init__(self, reference: Tensor) -> None:
        self._levels = _pyramid(reference)
        self._readers = [Reader(smooth(level, 0.8)[None]) for level in self._levels]

    def __call__(self, frame: Tensor, affine: bool = False) -> Tensor:
        levels = _pyramid(frame)
        soft = [Reader(smooth(level, 0.8)[None])(places(level))[0] for level in levels]
        peaks = _peaks(self._levels[-1], levels[-1])
        tried = [
            _fit(self._readers[-1], soft[-1], F.pad(peak[:, None], (0, 2)) + _still(frame), False, 3)
            for peak in peaks
        ]
        # A texture that repeats fits in several places, of which the nearest is the likeliest.
        least = min(misfit for _, misfit in tried)
        motion = min(
            (m for m, misfit in tried if misfit <= 1.05 * least + 1e-6), key=lambda m: m[:, 0].norm().item()
        )
        for level in reversed(range(len(levels))):
            coarsest = level == len(levels) - 1
            motion = _fit(self._readers[level], soft[level], motion, affine, 12 if coarsest else 3)[0]
            if level:  # pixel p of a level lies at 2p + ½ on the next finer one
                motion[:, 0] = 2 * motion[:, 0] + 0.5 - motion[:, 1:].sum(1) / 2
        return motion


def moved(motion: Tensor, at: Tensor) -> Tensor:
    offset, by_row, by_column = motion[:, :, None, None].unbind(1)
    return offset + by_row * at[0] + by_column * at[1]


def _still(x: Tensor) -> Tensor:
    return x.new_tensor([[0, 1, 0], [0, 0, 1]])


def _pyramid(plane: Tensor) -> list[Tensor]:
    levels = [plane]
    while max(levels[-1].shape) > _COARSE and min(levels[-1].shape) >= 64:
        levels.append(F.avg_pool2d(smooth(levels[-1], 0.8)[None], 2)[0])
    return levels


def _fit(reference: Reader, frame: Tensor, motion: Tensor, affine: bool, steps: int) -> tuple[Tensor, float]:
    """Gauss–Newton steps, allowing for exposure.

    Also returns the share of the frame's variance that is left.
    """
    step = max(int((frame.numel() / 2**15) ** 0.5), 1)
    at, frame, misfit = places(frame)[:, ::step, ::step], frame[::step, ::step], 1.0
    middle, own = at.mean((1, 2)), reference.covers(at, 2)
    terms = torch.cat([torch.ones_like(at[:1]), at - middle[:, None, None]])[: 3 if affine else 1]
    for _ in range(steps):
        there = moved(motion, at)
        ((values,), slopes), seen = (
            reference.with_slopes(there),
            (own & reference.covers(there, 2)).to(at.dtype),
        )
        exposure = torch.stack([values, torch.ones_like(values)])
        gain, offset = least_squares(exposure, frame, seen)
        residual = (frame - gain * values - offset) * seen
        spread = ((frame - (frame * seen).sum() / seen.sum().clamp_min(1)) * seen).square().sum()
        misfit = (residual.square().sum() / spread.clamp_min(1e-12)).item() if gain > 0 else 1.0
        columns = torch.cat([(gain * slopes * terms).flatten(0, 1), exposure])
        change = F.pad(
            least_squares(columns, residual, seen * robust_weights(residual))[:-2].view(2, -1),
            (0, 3 - len(terms)),
        )
        reach = (change[:, 0].abs() + (change[:, 1:].abs() * middle).sum(1)).max().item()
        change[:, 0] -= (change[:, 1:] * middle).sum(1)
        motion = motion + change / max(reach / 2, 1)
        if reach < 2e-3:
            break
    return motion, misfit


def _peaks(reference: Tensor, frame: Tensor) -> list[Tensor]:
    """The whole-pixel shifts at which the two correlate best, over just the part where they overlap."""
    reach = [int(_SEARCH * n) + 1 for n in frame.shape]
    size, found = [n + r + 1 for n, r in zip(frame.shape, reach, strict=True)], [frame.new_zeros(2)]

    def correlate(u: Tensor, v: Tensor) -> Tensor:
        whole = torch.fft.irfft2(torch.fft.rfft2(u, size) * torch.fft.rfft2(v, size).conj_physical(), size)
        return whole.roll(reach, (0, 1))[: 2 * reach[0] + 1, : 2 * reach[1] + 1]

    ones = torch.ones_like(frame)
    count = correlate(ones, ones).clamp_min(1)
    for sigma in (0.8, 2.0):  # fine detail places a peak, and coarse detail tells one period from the next
        a, b = (smooth(plane - plane.mean(), sigma) for plane in (reference, frame))
        sum_a, sum_b = correlate(a, ones), correlate(ones, b)
        spreads = (
            correlate(a * a, ones) - sum_a.square() / count,
            correlate(ones, b * b) - sum_b.square() / count,
        )
        floor = 1e-3 * spreads[0].max() + 1e-12
        score = (correlate(a, b) - sum_a * sum_b / count) / (
            (spreads[0].clamp_min(floor)) * spreads[1].clamp_min(floor)
        ).sqrt()
        height = score.clone()
        for dim in (0, 1):  # that of a parabola through three samples
            before, after = score.roll(1, dim), score.roll(-1, dim)
            height += (after - before).square() / (
                8 * (2 * score - before - after).maximum((after - before).abs()).clamp_min(1e-9)
            )
        shifts = places(score) - score.new_tensor(reach).view(2, 1, 1)
        inner = (shifts.abs() < score.new_tensor(reach).view(2, 1, 1)).all(0)
        height = (height - 1e-5 * shifts.norm(dim=0)).where(
            inner & (score == local_max(score[None, None], 1)[0, 0]), -9
        )
        best = height.flatten().topk(min(_CANDIDATES, height.numel()))
        found += shifts.flatten(1)[:, best.indices[best.values > best.values[0] - 0.03]].T
    return [frame.new_tensor(shift) for shift in sorted({tuple(shift.tolist()) for shift in found})]
