"""Which samples a blur reads, and what lies beyond the border."""

from dataclasses import dataclass

import torch
from torch import Tensor


def extend(position: Tensor, n: int, padding: str) -> Tensor:
    """The index that each position reads on an axis of n samples. Paddings that read nothing clamp."""
    if padding == "circular":
        return position % n
    if padding in ("reflect", "symmetric"):
        repeat = int(padding == "symmetric")  # whether the mirror repeats the border sample
        period = max(2 * (n - 1 + repeat), 1)
        position = position % period
        return torch.minimum(position, period - repeat - position)
    return position.clamp(0, n - 1)


@dataclass(frozen=True)
class Axis:
    """One axis of a blur: output i is Σₜ stencil[t] · x[start + i·scale + t].

    The stencil is the flipped kernel, so that every route correlates.
    """

    size: int
    outputs: int
    taps: int
    scale: int
    start: int
    padding: str

    @property
    def periodic(self) -> bool:
        """Whether the blur commutes with a shift by `scale`, which makes A Aᵀ circulant."""
        return self.padding == "circular" and self.size == self.outputs * self.scale

    @property
    def span(self) -> int:
        """How many positions the outputs read together."""
        return (self.outputs - 1) * self.scale + self.taps

    @property
    def lags(self) -> range:
        """The groups of `scale` samples that output 0 reads."""
        return range(self.start // self.scale, (self.start + self.taps - 1) // self.scale + 1)

    @property
    def inside(self) -> range:
        """Those of the `span` positions that need no padding."""
        return range(max(self.start, 0), min(self.start + self.span, self.size))

    def pad(self, x: Tensor, dim: int) -> Tensor:
        """The `span` positions that are read, with the padding written out."""
        before, inside, after = self._parts(x.device)
        middle = x.narrow(dim, inside.start, len(inside))
        if len(before) + len(after) == 0:
            return middle
        ends = [x.index_select(dim, index) for index in (before, after)]
        if self.padding == "zeros":
            ends = [torch.zeros_like(end) for end in ends]
        return torch.cat([ends[0], middle, ends[1]], dim)

    def unpad(self, padded: Tensor, dim: int) -> Tensor:
        """The adjoint of `pad`."""
        before, inside, after = self._parts(padded.device)
        first, middle, last = padded.narrow(dim, 0, self.span).split(
            [len(before), len(inside), len(after)], dim
        )
        margins = [0, 0] * (-dim - 1) + [inside.start, self.size - inside.stop]
        x = torch.nn.functional.pad(middle, margins)
        if self.padding != "zeros":
            x.index_add_(dim, before, first).index_add_(dim, after, last)
        return x

    def _parts(self, device: torch.device) -> tuple[Tensor, range, Tensor]:
        stop, inside = self.start + self.span, self.inside
        before, after = (
            extend(torch.arange(*ends, device=device), self.size, self.padding)
            for ends in ((self.start, inside.start), (inside.stop, stop))
        )
        return before, inside, after


Axes = tuple[Axis, ...]


def pad(x: Tensor, axes: Axes) -> Tensor:
    for dim, axis in enumerate(axes, -len(axes)):
        x = axis.pad(x, dim)
    return x
