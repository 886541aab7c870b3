"""A window on all frames at once, and the picture that they make there."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fsr_torch._devices import median
from fsr_torch.closed_form.functional import solve
from fsr_torch.core.geometry import Grid, smooth_length
from fsr_torch.core.matrices.warp import Warp
from fsr_torch.operators.interface import interpolate
from fsr_torch.operators.warped import Warped
from fsr_torch.restore.frames.fields import places
from fsr_torch.transforms.gradient import Gradient


@dataclass(frozen=True)
class Optics:
    kernel: Tensor
    """(C|1, kh, kw)"""
    scales: Sequence[int]
    centred: bool = True

    @property
    def margins(self) -> list[int]:
        """Pixels of x before the window, so that every frame's samples near it can be used."""
        return [k // 2 + 4 + 2 * s for k, s in zip(self.kernel.shape[1:], self.scales, strict=True)]


@dataclass
class Piece:
    """The reference is the middle frame."""

    y: Tensor
    """(C, K, h, w)"""
    at: Tensor
    """(2, K, h, w): where each sample lies among the reference's."""
    confidence: Tensor
    """(K, h, w)"""

    @classmethod
    def cut(
        cls,
        frames: Sequence[Tensor],
        flows: Sequence[Sequence[Tensor]],
        confidences: Sequence[Tensor],
        window: Sequence[slice],
    ) -> list["Piece"]:
        """Of each (C, h, w) frame, the part that shows the reference's `window`.

        Flows are places less their own; with several for each frame, there is a piece for each.
        """
        ys, ats, weights = [], [], []
        for frame, (flow, *others), confidence in zip(frames, flows, confidences, strict=True):
            typical = median(flow[:, *window].flatten(1)[:, ::17], 1).round().tolist()
            starts = [
                min(max(w.start - int(d), 0), n - w.stop + w.start)
                for w, d, n in zip(window, typical, frame.shape[1:], strict=True)
            ]
            part = [slice(start, start + w.stop - w.start) for start, w in zip(starts, window, strict=True)]
            offset = flow.new_tensor([start - w.start for start, w in zip(starts, window, strict=True)]).view(
                2, 1, 1
            )
            ys.append(frame[:, *part])
            ats.append([places(ys[-1]) + offset + one[:, *part] for one in (flow, *others)])
            weights.append(confidence[*part])
        y, confidence = torch.stack(ys, 1), torch.stack(weights)
        return [cls(y, torch.stack(at, 1), confidence) for at in zip(*ats, strict=True)]

    def problem(self, optics: Optics) -> tuple[Tensor, Warped, Warp]:
        """The weighted frames, their operator, and its matrix."""
        grids, at = [], []
        for n, scale, margin, along in zip(
            self.y.shape[2:], optics.scales, optics.margins, self.at, strict=True
        ):
            first = 2 * margin + (scale - 1) * optics.centred
            grids.append(Grid(2 * smooth_length((n * scale + 1) // 2 + margin, 5), n, first, 2 * scale, 2))
            at.append(along.flatten(0, 1) * scale + first / 2)
        size = tuple(grid.size for grid in grids)
        # Nearer to the border, the blur would wrap around.
        rows, columns = (
            (p >= k / 2) & (p <= n - 1 - k / 2)
            for p, k, n in zip(at, optics.kernel.shape[1:], size, strict=True)
        )
        warp = Warp(optics.kernel, torch.stack(at), self.confidence.flatten(0, 1) * (rows & columns), size)
        op, y = Warped(warp, grids, self.y.shape[1]), self.y.flatten(1, 2)[None]
        warp.start = interpolate(op, y)
        return y * warp.root, op, warp

    def grey(self) -> "Piece":
        return Piece(self.y.mean(0, keepdim=True), self.at, self.confidence)

    def misfit(self, optics: Optics, mu: float) -> tuple[Tensor, Tensor, Tensor]:
        """Under a gradient prior: the residuals (C, K, h, w), their two slopes, and which were seen."""
        y, op, warp = self.problem(Optics(optics.kernel.mean(0, keepdim=True), optics.scales, optics.centred))
        values, slopes = warp.sampling.read_with_slopes(warp.blurred(solve(y, None, op, mu, Gradient())))
        slopes = slopes.view(2, *self.y.shape) * slopes.new_tensor(optics.scales).view(2, 1, 1, 1, 1)
        seen = warp.sampling.inside.view(self.confidence.shape)
        return (self.y - values.view(self.y.shape)) * seen, slopes * seen, seen
