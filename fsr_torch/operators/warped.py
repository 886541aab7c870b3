"""A piece of a burst or a video, as an operator that the solvers and the networks can take."""

from collections.abc import Sequence

from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._tensors import Size
from fsr_torch.core.autograd.linear import Builtin
from fsr_torch.core.geometry import Grid, Layout
from fsr_torch.core.matrices.blur import Matrix
from fsr_torch.core.matrices.warp import Warp
from fsr_torch.operators.builtin import BuiltinDegradation


class Warped(BuiltinDegradation):
    """y holds the frames one below the other, and `grids` say where the middle one's samples lie."""

    padding = "circular"

    def __init__(self, warp: Warp, grids: Sequence[Grid], frames: int) -> None:
        super().__init__()
        self._built = _Built(Layout("frames", self.padding, tuple(grids), frames), warp)

    def _linear(self, size: Size, x: Tensor) -> Builtin:
        return self._built

    def _layout(self, size: Size) -> Layout:
        return self._built.layout

    def _size(self, y: Tensor) -> Size:
        return self._built.layout.high


class _Built(Builtin):
    def __init__(self, layout: Layout, matrix: Matrix) -> None:
        super().__init__(layout, (), Cache())
        self._matrix = matrix

    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Matrix:
        return self._matrix
