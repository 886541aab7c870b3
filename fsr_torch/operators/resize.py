"""Antialiased reduction, as image libraries do it."""

import math
from collections.abc import Hashable, Sequence

import torch

from fsr_torch.core.geometry import BORDERS, Grid, Layout, centred
from fsr_torch.core.matrices.resampling import Reduction
from fsr_torch.core.tables import FILTERS, reduction_taps
from fsr_torch.operators.laid_out import LaidOut, StridedStencil
from fsr_torch.support.checks import check_choice, each, per_axis, real, whole
from fsr_torch.support.names import FILTER_NAMES
from fsr_torch.support.tensors import Size


class Resize(LaidOut):
    """Reduce n samples to `round(n / scale)`, with pixel centres aligned.

    Args:
        scale: A real number from 1 up, or one for each axis.
        filter: "bicubic", "bilinear", "box", "lanczos" (three lobes) or "gaussian" (standard deviation of
            half an output pixel).
        padding: "renormalize" drops the weights beyond the border, as `F.interpolate(antialias=True)` and
            Pillow do. "symmetric" mirrors the picture, as MATLAB does. The others are as in
            `BlurDownsample`; under "valid", x has a margin on each side, as far as the filter reaches.

    Example:
        >>> fsr.Resize(2.5)(torch.rand(1, 3, 50, 75)).shape
        torch.Size([1, 3, 20, 30])
    """

    _matrix = Reduction
    _paddings = BORDERS

    def __init__(
        self, scale: float | Sequence[float], filter: str = "bicubic", padding: str = "renormalize"
    ) -> None:
        super().__init__()
        check_choice("filter", filter, FILTER_NAMES)
        check_choice("padding", padding, BORDERS)
        self.scale = each(scale, lambda value: real("scale", value, least=1))
        self.filter = filter
        self.padding = padding

    def extra_repr(self) -> str:
        return f"scale={self.scale}, filter={self.filter!r}, padding={self.padding!r}"

    def _settings(self) -> tuple[Hashable, None]:
        return (str(self.scale), self.filter, self.padding), None

    def _as_convolution(self) -> StridedStencil:
        hint = " to be frozen; freeze at the next larger one, and reduce the result"
        each(self.scale, lambda scale: whole("scale", scale, hint=hint))
        layout = self._layout(self._size((1, 1)))
        starts, factors = zip(*(reduction_taps(self.filter, grid) for grid in layout.grids), strict=True)
        return StridedStencil(
            torch.outer(*map(torch.from_numpy, factors))[None], layout.grids, starts, self.padding
        )

    def _layout(self, size: Size) -> Layout:
        grids = []
        for n, scale in zip(size, per_axis("scale", self.scale, len(size)), strict=True):
            if (inner := n - 2 * (margin := self._margin(scale))) < 1:
                raise ValueError(
                    f"a picture of size {size} is too small for padding='valid' with this filter; "
                    f"expected more than {2 * margin} samples where it has {n}"
                )
            grid = centred(inner, max(round(inner / scale), 1))
            grids.append(grid._replace(size=n, first=grid.first + margin * grid.unit))
        return _reduction(self.filter, self.padding, grids)

    def _size(self, low: Size) -> Size:
        scales = per_axis("scale", self.scale, len(low))
        return tuple([round(m * s) + 2 * self._margin(s) for m, s in zip(low, scales, strict=True)])

    def _margin(self, scale: float) -> int:
        """The pixels of x on each side that lie beyond y's extent."""
        return math.ceil((FILTERS[self.filter][0] - 0.5) * scale) if self.padding == "valid" else 0


class ResizeWindow(LaidOut):
    """A tile of a `Resize` at a fractional scale, where the samples fall differently in every tile."""

    _matrix = Reduction

    def __init__(self, filter: str, grids: Sequence[Grid]) -> None:
        super().__init__()
        self.layout = _reduction(filter, "renormalize", grids)

    def _layout(self, size: Size) -> Layout:
        return self.layout

    def _size(self, low: Size) -> Size:
        return self.layout.high


def _reduction(filter: str, padding: str, grids: Sequence[Grid]) -> Layout:
    return Layout(padding, tuple(grids), options=(FILTER_NAMES.index(filter),))
