"""The whole-pixel shifts at which two frames may match."""

import torch
from torch import Tensor

from fsr_torch.core.geometry import smooth_length
from fsr_torch.restore.frames.fields import places, smooth
from fsr_torch.support.tensors import local_max

_SEARCH = 0.3
"""It looks this share of the frame away."""
_SIGMAS = 0.8, 2.0
"""Fine detail places a peak, and coarse detail tells one period of a texture from the next."""
_MOST_PEAKS, _NEARLY_BEST = 5, 0.03
"""For each of those: how many it offers, and how far below the best correlation they may lie."""


class Correlator:
    """Normalised cross-correlation with one (h, w) reference, over just the part where two frames overlap."""

    def __init__(self, reference: Tensor) -> None:
        self._reach = [int(_SEARCH * n) + 1 for n in reference.shape]
        self._size = [smooth_length(n + r + 1, 5) for n, r in zip(reference.shape, self._reach, strict=True)]
        self._ones = self._spectra(torch.ones_like(reference))
        self._count = self._correlate(self._ones, self._ones).clamp_min(1)
        self._reference, squares = self._moments(reference)
        self._sums = self._correlate(self._reference, self._ones)
        spread = self._correlate(squares, self._ones) - self._sums.square() / self._count
        self._floor = 1e-3 * spread.amax((1, 2), keepdim=True) + 1e-12  # a blank overlap matches nothing
        self._spread = spread.maximum(self._floor)

    def peaks(self, frame: Tensor) -> list[Tensor]:
        """Candidates for its shift, among them none at all."""
        values, squares = self._moments(frame)
        sums = self._correlate(self._ones, values)
        spread = (self._correlate(self._ones, squares) - sums.square() / self._count).maximum(self._floor)
        covariance = self._correlate(self._reference, values) - self._sums * sums / self._count
        found = {(0.0, 0.0)}
        for score in covariance / (self._spread * spread).sqrt():
            found |= set(map(tuple, self._best(score).tolist()))
        return [frame.new_tensor(shift) for shift in sorted(found)]

    def _best(self, score: Tensor) -> Tensor:
        reach = score.new_tensor(self._reach).view(2, 1, 1)
        shifts = places(score) - reach
        is_peak = (shifts.abs() < reach).all(0) & (score == local_max(score[None, None], 1)[0, 0])
        # Among equals, the nearest wins.
        heights = (_parabola_tops(score) - 1e-5 * shifts.square().sum(0).sqrt()).where(is_peak, -torch.inf)
        best = heights.flatten().topk(min(_MOST_PEAKS, heights.numel()))
        return shifts.flatten(1)[:, best.indices[best.values > best.values[0] - _NEARLY_BEST]].T

    def _moments(self, plane: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra of the plane at each of `_SIGMAS`, and those of its squares."""
        soft = torch.stack([smooth(plane - plane.mean(), sigma) for sigma in _SIGMAS])
        return self._spectra(soft), self._spectra(soft.square())

    def _spectra(self, planes: Tensor) -> Tensor:
        return torch.fft.rfft2(planes, self._size)

    def _correlate(self, u: Tensor, v: Tensor) -> Tensor:
        whole = torch.fft.irfft2(u * v.conj_physical(), self._size).roll(self._reach, (-2, -1))
        return whole[..., : 2 * self._reach[0] + 1, : 2 * self._reach[1] + 1]


def _parabola_tops(score: Tensor) -> Tensor:
    """How high each sample's peak would be between the samples."""
    tops = score
    for dim in (0, 1):
        before, after = score.roll(1, dim), score.roll(-1, dim)
        curvature = (2 * score - before - after).maximum((after - before).abs()).clamp_min(1e-9)
        tops = tops + (after - before).square() / (8 * curvature)
    return tops
