"""A piece of a burst or a video, as an operator that the solvers and the networks can take."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.geometry import Grid, Layout
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.frames import ShiftedBlurs
from fsr_torch.core.matrices.warp import Warp
from fsr_torch.operators.laid_out import LaidOut
from fsr_torch.support.cache import Cache
from fsr_torch.support.tensors import Size


class Warped(LaidOut):
    """y holds `count` frames, one below the other. `grids` say where the reference's samples lie.

    `worth` is how many frames of different phases they are worth, which the networks are told.
    """

    padding = "circular"

    def __init__(self, warp: Warp, grids: Sequence[Grid], count: int, worth: float) -> None:
        super().__init__()
        self.warp = warp
        self._frames_worth = worth
        self._mixes_channels = warp.mixes_channels
        self._same_for_channels = not warp.mixes_channels and len(warp.spectrum) == 1
        self._is_simple = not warp.mixes_channels
        channels = (3, 1) if warp.mixes_channels else ()
        self._built = _Built(Layout(self.padding, tuple(grids), count, channels), warp)

    def _linear(self, x: Tensor) -> Elementary:
        return self._built

    def _layout(self, size: Size) -> Layout:
        return self._built.layout

    def _size(self, low: Size) -> Size:
        return self._built.layout.high

    def _sharp_shape(self, y: Tensor) -> Size:
        return tuple(self.warp.start.shape)

    def _interpolate(self, y: Tensor) -> Tensor | None:
        """The interpolation of the reference, which y no longer holds unweighted."""
        return None if self._mixes_channels else self.warp.start


class _Built(Elementary):
    """A matrix that is given as it is, and not built from its layout."""

    def __init__(self, layout: Layout, matrix: Matrix) -> None:
        super().__init__(ShiftedBlurs, layout, (), Cache())
        self._matrix = matrix

    def matrix(self, x: Tensor) -> Any:
        return self._matrix
