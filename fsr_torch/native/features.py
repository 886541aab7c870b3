"""A feature layer's padding, prior, solve and crop in one native call, and their gradients in another."""

from ctypes import CDLL

from torch import Tensor

from fsr_torch.native.library import Plan, call, check_shape
from fsr_torch.support.tensors import Size


class NativeFeatures:
    """For a y of `size`. Stencils are (1, C, taps, taps), with the first tap at pixel `start`.

    `sources` lists the row of y that each padded row reads, and then the same for the columns. −1 is zero.
    """

    def __init__(self, library: CDLL, size: Size, sources: Tensor, scale: int, taps: int, start: int) -> None:
        self._library = library
        self._size = size
        self._high = tuple(scale * n for n in size)
        self._taps = taps
        margin = (len(sources) - sum(size)) // 4
        self._plan = Plan(library, library.fsr_plan_features, (*size, margin, scale, taps, start), sources)

    def solve(self, y: Tensor, stencils: Tensor, mu: Tensor) -> Tensor:
        planes = self._planes(y, stencils, mu)
        x = y.new_empty(*planes, *self._high)
        call(self._library.fsr_features, planes, self._plan, stencils, mu, y, x)
        return x

    def gradients(self, y: Tensor, stencils: Tensor, mu: Tensor, by_x: Tensor) -> list[Tensor]:
        """Those by y, the stencils and μ."""
        planes = self._planes(y, stencils, mu)
        check_shape(by_x, (*planes, *self._high))
        found = [tensor.new_empty(tensor.shape) for tensor in (y, stencils, mu)]
        call(self._library.fsr_feature_gradients, planes, self._plan, stencils, mu, y, by_x, *found)
        return found

    def _planes(self, y: Tensor, stencils: Tensor, mu: Tensor) -> Size:
        """C++ trusts the shapes, so they are checked here."""
        batch, channels = y.shape[:2]
        check_shape(y, (batch, channels, *self._size))
        check_shape(stencils, (1, channels, self._taps, self._taps))
        check_shape(mu, (1, channels, 1, 1))
        return batch, channels
