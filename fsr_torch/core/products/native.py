"""A blur's products in C++, for float32 images on the CPU."""

from ctypes import CDLL

from torch import Tensor

from fsr_torch.core.geometry import Axes
from fsr_torch.native.fourier import Circulant, NativeSolve, planes
from fsr_torch.native.library import Plan, call, check_shape
from fsr_torch.support.names import PADDINGS
from fsr_torch.support.tensors import Size


class NativeBlur:
    """A strided blur with any border. Its products are those of `Matrix`, with a gradient by the stencil."""

    def __init__(self, library: CDLL, stencil: Tensor, axes: Axes) -> None:
        self._library = library
        self._stencil_shape = stencil.shape
        rows, columns = axes
        self._high = rows.size, columns.size
        self._low = rows.outputs, columns.outputs
        self.scales = rows.scale, columns.scale
        padding = PADDINGS.index(rows.padding)
        shape = *stencil.shape[:2], *rows[:-1], padding, *columns[:-1], padding
        self._plan = Plan(library, library.fsr_plan_blur, shape, stencil)
        self.multiplications = library.fsr_blur_multiplications(self._plan) / (rows.scale * columns.scale)
        """For each sample of x. Negligible taps take none, and a separable stencil takes few."""

    def apply(self, x: Tensor) -> Tensor:
        return self._blur(None, x, 1)

    def residual(self, y: Tensor | None, x: Tensor) -> Tensor:
        return self._blur(y, x, -1)

    def adjoint(self, w: Tensor) -> Tensor:
        return self.add_adjoint(None, w)

    def add_adjoint(self, x: Tensor | None, w: Tensor) -> Tensor:
        out = w.new_empty((*w.shape[:2], *self._high))
        call(self._library.fsr_blur_adjoint, self._planes(w, out if x is None else x), self._plan, w, x, out)
        return out

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        out = x.new_empty(self._stencil_shape)
        call(self._library.fsr_blur_gradient, self._planes(w, x), self._plan, w, x, out)
        return out

    def closed_form(self, gram: Circulant) -> NativeSolve:
        """The whole solve, for a periodic blur whose Gram matrix that is."""
        return NativeSolve(self._library.fsr_chain, (self._plan, gram.plan), self._high, self._low)

    def _blur(self, y: Tensor | None, x: Tensor, sign: int) -> Tensor:
        """y + sign·A x, where None is 0."""
        out = x.new_empty((*x.shape[:2], *self._low))
        call(self._library.fsr_blur, self._planes(y, x), self._plan, x, y, sign, out)
        return out

    def _planes(self, w: Tensor | None, x: Tensor) -> Size:
        """C++ trusts the shapes, so they are checked here."""
        batch, channels = x.shape[:2]
        check_shape(x, (batch, channels, *self._high))
        if w is not None:
            check_shape(w, (batch, channels, *self._low))
        return planes(x)
