"""What the single built-in operators share: each names a matrix, and gives it a layout and tensors."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.geometry import Grid, Layout
from fsr_torch.core.matrices.base import ElementaryMatrix
from fsr_torch.operators.base import Builtin
from fsr_torch.operators.description import interpolation
from fsr_torch.support.checks import check_images
from fsr_torch.support.complex import by_parts
from fsr_torch.support.modes import fixed_sizes
from fsr_torch.support.tensors import Size, stand_in


class StridedStencil(NamedTuple):
    """An operator as one strided convolution, which is what `freeze` takes."""

    stencil: Tensor
    """(C|1, kh, kw), in float64."""
    grids: tuple[Grid, ...]
    """Those of one sample."""
    starts: Size
    """The first pixel that this sample reads on each axis."""
    padding: str


class LaidOut(Builtin):
    """By default it keeps the channels apart, and y is a picture."""

    _matrix: type[ElementaryMatrix]
    _paddings: Sequence[str] = ()
    """Those that its `padding` may be set to."""
    _is_simple = True
    _mixes_channels = False
    _same_for_channels = True

    @fixed_sizes
    def forward(self, x: Tensor) -> Tensor:
        check_images("x", x, complex_too=True)
        if self._is_complex:
            first, second = (part(x) for part in self._real_parts())
            return first + 1j * second
        if x.is_complex():
            return by_parts(partial(LaidOut.forward, self), x)
        return self._unpacked(dispatch.multiply(self._linear(x), x), None)

    @fixed_sizes
    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        self._check("y", y)
        self._run_hooks(y, size)
        if self._is_complex:
            first, second = (part.adjoint(y, size) for part in self._real_parts())
            return first - 1j * second
        if y.is_complex():
            return by_parts(partial(LaidOut.adjoint, self, size=size), y)
        linear = self._linear_onto(y, stand_in(self._shape_for(y, size), y))
        return dispatch.multiply(linear, self._packed(y), transposed=True)

    def _linear(self, x: Tensor) -> Linear:
        return Elementary(self._matrix, self._layout(tuple(x.shape[2:])), self._tensors(x), self._cache)

    def _sharp_shape(self, y: Tensor) -> Size:
        return *y.shape[:2], *self._size(tuple(y.shape[2:]))

    def _image_shape(self, x: Tensor) -> Size:
        layout = self._layout(tuple(x.shape[2:]))
        channels = layout.channels[1] if layout.channels else x.shape[1]
        return x.shape[0], channels, *[grid.samples for grid in layout.grids]

    def _may_fit(self, y: Tensor, x: Tensor) -> bool:
        y = self._packed(y)
        return x.ndim == y.ndim and (
            x.shape[0] == y.shape[0] if self._mixes_channels else x.shape[:2] == y.shape[:2]
        )

    def _scale(self, y: Tensor, shape: Size) -> float:
        grids = self._layout(shape[2:]).grids
        return math.prod([grid.scale for grid in grids]) ** (1 / len(grids))

    def _grids(self, size: Size, low: Size) -> tuple[Grid, ...]:
        layout = self._layout(size)
        return layout.grids if layout.low[1:] == low[1:] else super()._grids(size, low)

    def _interpolate(self, y: Tensor) -> Tensor | None:
        if self._mixes_channels:
            return None
        layout = self._layout(self._size(tuple(y.shape[2:])))
        return interpolation(y, layout.grids, layout.padding == "circular")

    def _real_parts(self) -> list["LaidOut"]:
        """For a complex operator: its real and its imaginary part."""
        raise NotImplementedError

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        """What the layout leaves open, checked against x's batch, channels and device."""
        return ()

    @abstractmethod
    def _layout(self, size: Size) -> Layout:
        """The layout for sharp pictures of `size`."""

    @abstractmethod
    def _size(self, low: Size) -> Size:
        """The size of x that a picture of size `low` implies."""
