"""A periodic 2-D blur as small matrix products on the scale² phases of x: the CPU route for large pictures.

Split into phases, a k×k blur with stride s is a (k/s)×(k/s) blur over s² channels with stride 1. Stored as
(row, phase, column), the rows and phases that one output row reads form a matrix in place, with no copy. One
product then sums over all of them at once, and leaves only k/s shifted copies of the output row to add.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch._tensors import CHUNK, split, wrap
from fsr_torch.operators.geometry import Axes
from fsr_torch.operators.routes.base import Periodic
from fsr_torch.operators.routes.grams import split_phases


class Polyphase(Periodic):
    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        super().__init__(stencil, axes)
        self.rows, self.cols = axes
        taps = split_phases(stencil, axes)
        self._gather = taps.permute(0, 1, 4, 2, 3, 5).flatten(3).contiguous()
        self._scatter = taps.flip(2, 4).permute(0, 1, 3, 5, 2, 4).flatten(4).flatten(2, 3).contiguous()

    def apply(self, x: Tensor) -> Tensor:
        # Result (i, j) reads groups i, i + 1, … and j, j + 1, …, and a final roll puts it in its place.
        # So only the last few rows and columns wrap around, and the bulk of x is read where it lies.
        (height, width), (down, across) = self.low, (len(axis.lags) - 1 for axis in self.axes)
        y = x.new_empty(*x.shape[:2], height, width)
        rows, columns = max(height - down, 0), max(width - across, 0)
        for top, bottom in [*self._bands(rows), *self._bands(height - rows, rows)]:
            band = wrap(x, 2, top * self.rows.scale, (bottom + down) * self.rows.scale).contiguous()
            phases = _transpose(band, width, self.cols.scale)
            phases = phases.view(*x.shape[:2], bottom + down - top, -1, width)
            lines = self._slide(self._gather, phases)[:, :, : bottom - top]
            for left, right in ((0, columns), (columns, width)):
                if left < right:  # line b of each output row is due b columns to the left
                    shifts = wrap(lines, -1, left, right + across).unfold(-1, right - left, 1)
                    torch.sum(shifts.diagonal(dim1=3, dim2=4), -1, out=y[:, :, top:bottom, left:right])
        return y.roll((-self.rows.lags[0], -self.cols.lags[0]), (2, 3))

    def adjoint(self, w: Tensor) -> Tensor:
        zero = w.new_zeros(()).expand(*w.shape[:2], self.rows.size, self.cols.size)
        return self.add_adjoint(zero, w, None)

    def add_adjoint(self, x: Tensor, w: Tensor, out: Tensor | None) -> Tensor:
        out = x.new_empty(x.shape) if out is None else out
        rows, cols = self.rows, self.cols
        for top, bottom in self._bands(rows.outputs):
            band = wrap(w, 2, top - rows.lags[-1], bottom - rows.lags[0])
            band = wrap(band, 3, -cols.lags[-1], cols.outputs - cols.lags[0])
            phases = self._slide(self._scatter, band.unfold(-1, cols.outputs, 1).contiguous())
            step = _transpose(phases, cols.scale, cols.outputs).view(*x.shape[:2], -1, cols.size)
            part = slice(top * rows.scale, bottom * rows.scale)
            torch.add(x[:, :, part], step[:, :, : part.stop - part.start], out=out[:, :, part])
        return out

    def _bands(self, count: int, first: int = 0) -> list[tuple[int, int]]:
        """Cut `count` output rows into equal ranges whose work stays in cache."""
        most = max(CHUNK // (self.rows.scale * self.cols.size), 4 * len(self.rows.lags))
        return [(first + span.start, first + span.stop) for span in split(count, most)]

    def _slide(self, weights: Tensor, stack: Tensor) -> Tensor:
        """Multiply by the window of rows that starts at each row. A plane's last few results are junk."""
        *lead, lines, width = stack.shape
        outputs, depth = weights.shape[2:]
        count = stack.numel() // (lines * width) - len(self.rows.lags) + 1
        windows = stack.as_strided((count, depth, width), (lines * width, width, 1))
        weights = weights[:, :, None].expand(*lead, outputs, depth).reshape(-1, outputs, depth)
        out = stack.new_empty(*lead, outputs, width)
        torch.bmm(weights[:count], windows, out=out.view(-1, outputs, width)[:count])
        return out


def _transpose(x: Tensor, rows: int, cols: int) -> Tensor:
    """Transpose each rows×cols block of a contiguous x."""
    # A channels-last shuffle is torch's one vectorised transpose, twice as fast as a strided copy.
    blocks = x.view(1, -1, 1, rows * cols).permute(0, 3, 1, 2)
    return F.channel_shuffle(blocks, rows).permute(0, 2, 3, 1).contiguous()
