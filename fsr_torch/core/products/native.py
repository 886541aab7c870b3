"""A blur's products in C++, for float32 images on the CPU."""

from ctypes import CDLL

from torch import Tensor

from fsr_torch._names import PADDINGS
from fsr_torch._tensors import Size
from fsr_torch.core.geometry import Axes
from fsr_torch.core.products.base import Products
from fsr_torch.native.fourier import Chain, Circulant, planes
from fsr_torch.native.library import Plan, call, check_shape


class NativeBlur(Products):
    """A strided blur with any border."""

    def __init__(self, library: CDLL, stencil: Tensor, axes: Axes) -> None:
        self._library = library
        self._stencil_shape = stencil.shape
        self._high = tuple(axis.size for axis in axes)
        self._low = tuple(axis.outputs for axis in axes)
        numbers = [n for axis in axes for n in (*axis[:-1], PADDINGS.index(axis.padding))]
        self._plan = Plan(library, "blur", (*stencil.shape[:2], *numbers), stencil)
        self.multiplications = library.fsr_blur_multiplications(self._plan) / (axes[0].scale * axes[1].scale)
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

    def closed_form(self, gram: Circulant) -> Chain:
        """For a periodic blur, whose Gram matrix that is."""
        return Chain(self._library, self._plan, gram, self._high)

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
