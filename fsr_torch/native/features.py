"""A feature layer's padding, prior, solve and crop in one native call, and their gradients in another."""

from ctypes import CDLL

from torch import Tensor

from fsr_torch.native.library import NativePlan, call, check_shape
from fsr_torch.support.tensors import Size


class NativeFeatures:
    """The `FusedFeatures` for a y of `size`, and kernels whose first tap reads the pixel `start`.

    `sources` lists the row of y that each padded row reads, and then the same for the columns. −1 is zero.
    """

    def __init__(self, library: CDLL, size: Size, sources: Tensor, scale: int, taps: int, start: int) -> None:
        self._library = library
        self._size = size
        self._high = tuple(scale * n for n in size)
        self._taps = taps
        margin = (len(sources) - sum(size)) // 4
        self._plan = NativePlan(
            library, library.fsr_plan_features, (*size, margin, scale, taps, start), sources
        )

    def solve(self, y: Tensor, kernel: Tensor, mu: Tensor) -> tuple[Tensor, list[Tensor]]:
        planes = self._planes(y, kernel, mu)
        x = y.new_empty(*planes, *self._high)
        call(self._library.fsr_features, planes, self._plan, kernel.flip(2, 3), mu, y, x)
        return x, []

    def gradients(self, by_x: Tensor, y: Tensor, kernel: Tensor, mu: Tensor, *kept: Tensor) -> list[Tensor]:
        planes = self._planes(y, kernel, mu)
        check_shape(by_x, (*planes, *self._high))
        by_y, by_stencil, by_mu = found = [tensor.new_empty(tensor.shape) for tensor in (y, kernel, mu)]
        call(self._library.fsr_feature_gradients, planes, self._plan, kernel.flip(2, 3), mu, y, by_x, *found)
        return [by_y, by_stencil.flip(2, 3), by_mu]

    def _planes(self, y: Tensor, kernel: Tensor, mu: Tensor) -> Size:
        """C++ trusts the shapes, so they are checked here."""
        batch, channels = y.shape[:2]
        check_shape(y, (batch, channels, *self._size))
        check_shape(kernel, (1, channels, self._taps, self._taps))
        check_shape(mu, (1, channels, 1, 1))
        return batch, channels
