"""A piece of a burst or a video, as an operator that the solvers and the networks can take."""

from collections.abc import Sequence

from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._tensors import Size
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.geometry import Grid, Layout
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.warp import Warp
from fsr_torch.operators.description import interpolation
from fsr_torch.operators.laid_out import LaidOut


class Warped(LaidOut):
    """y holds the frames one below the other, and `grids` say where the middle one's samples lie."""

    padding = "circular"

    def __init__(self, warp: Warp, grids: Sequence[Grid], frames: int) -> None:
        super().__init__()
        self._frames = frames
        self._built = _Built(Layout("frames", self.padding, tuple(grids), frames), warp)

    def _linear(self, x: Tensor) -> Elementary:
        return self._built

    def _layout(self, size: Size) -> Layout:
        return self._built.layout

    def _size(self, low: Size) -> Size:
        return self._built.layout.high

    def _interpolate(self, y: Tensor) -> Tensor:
        middle = y.chunk(self._frames, 2)[self._frames // 2]
        return interpolation(middle, self._built.layout.grids, circular=True)


class _Built(Elementary):
    def __init__(self, layout: Layout, matrix: Matrix) -> None:
        super().__init__(layout, (), Cache())
        self._matrix = matrix

    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Matrix:
        return self._matrix
