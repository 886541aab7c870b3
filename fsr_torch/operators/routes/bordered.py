"""A blur with any border: pad onto a periodic canvas, blur there, and crop."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from fsr_torch._tensors import fit, smooth_length
from fsr_torch.operators.geometry import Axes, Axis, pad
from fsr_torch.operators.routes.base import Route


class Bordered(Route):
    """The canvas's own closed form is the preconditioner."""

    exact = False

    def __init__(self, axes: Axes, periodic: Callable[[Axes], Route]) -> None:
        self.axes, self.canvas = axes, tuple(map(canvas_axis, axes))
        self.inner = periodic(self.canvas)
        self._low = [axis.outputs for axis in axes]
        self._canvas_low = [axis.outputs for axis in self.canvas]

    def apply(self, x: Tensor) -> Tensor:
        canvas = fit(pad(x, self.axes), [axis.size for axis in self.canvas])
        return fit(self.inner.apply(canvas), self._low)

    def adjoint(self, w: Tensor) -> Tensor:
        x = self.inner.adjoint(fit(w, self._canvas_low))
        for dim, axis in enumerate(self.axes, -len(self.axes)):
            x = axis.unpad(x, dim)
        return x

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        if self.axes[0].padding != "valid":
            return super().gram(w, mu)
        # With no padding the Gram matrix is a corner of the canvas's, which works at low resolution.
        return fit(self.inner.gram(fit(w, self._canvas_low), mu), self._low)

    def precondition(self, r: Tensor, mu: Tensor) -> Tensor:
        return fit(self.inner.precondition(fit(r, self._canvas_low), mu), self._low)


def canvas_axis(axis: Axis) -> Axis:
    """A periodic axis that holds the padded one without wrapping, and has a fast, even FFT length."""
    outputs = 2 * smooth_length(-(-axis.span // (2 * axis.scale)))
    return replace(axis, size=outputs * axis.scale, outputs=outputs, start=0, padding="circular")
