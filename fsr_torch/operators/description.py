"""What the library needs to know of an operator beyond its public methods.

Built-in operators describe themselves, and `CustomDescription` does it for all others. Everywhere here,
y is as the user has it, and x may be a stand-in.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeGuard, TypeVar

import torch
from torch import Tensor

from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.geometry import Grid, Layout, centred
from fsr_torch.core.matrices.resampling import Banded
from fsr_torch.operators.custom import Custom
from fsr_torch.support.cache import Cache
from fsr_torch.support.checks import check_images
from fsr_torch.support.tensors import Size

Observed = Any
"""A tensor, or for a `Stack` a tuple with the observation of each part."""
Operator = Any
"""A `Degradation`, or a module of our own with the same methods."""

T = TypeVar("T")
_interpolators = Cache()


class Description(ABC):
    """It needs three methods. Each default is the answer for an operator of which nothing is known.

    A structure that only some operators have is no member here: interface.py and penalty.py ask for it.
    """

    _mixes_channels = True
    """False if it is known to keep them apart."""
    _same_for_channels = False
    """Whether it is known to do the same to each, and so commutes with mixing them."""
    _frames = 0
    """The length of y's axis of frames, if it has one."""
    _is_known = True
    """Whether all its parts are built in, so that its solve compiles and maps."""
    _is_complex = False
    """Whether it is known to make a real picture complex."""
    _is_simple = False
    """Whether y can be judged as a picture of x: for one blur, reduction or set of frames, or a user's."""

    # ---- The matrix

    @abstractmethod
    def _linear(self, x: Tensor) -> Linear:
        """A for pictures like x."""

    def _parts(self, x: Tensor) -> list[tuple[Operator, Tensor]]:
        """The operators that it is made of, each with a stand-in for the picture that it gets."""
        return []

    def _on_pairs(self) -> Operator | None:
        """The built-in operator that does the same to complex channels as pairs, if there is one."""
        return None

    # ---- Shapes

    @abstractmethod
    def _sharp_shape(self, y: Observed) -> Size:
        """The shape of x that y implies."""

    @abstractmethod
    def _image_shape(self, x: Tensor) -> Size:
        """The shape of A x, or of one frame of it."""

    def _check(self, name: str, y: Observed) -> None:
        """Refuse a y that no x gives."""
        check_images(name, y, complex_too=True)

    def _may_fit(self, y: Observed, x: Tensor) -> bool:
        """False if x is so unlike y that A for it might be refused, with a less telling error."""
        return True

    def _fits(self, y: Observed, x: Tensor, linear: Linear) -> bool:
        """Whether `linear`, which is A for pictures like x, gives y's shape."""
        return self._packed(y).shape == linear.low_shape(x.shape)

    def _packed(self, y: Observed) -> Tensor:
        """y as the core takes it: one tensor, with any frames one below the other."""
        return y

    def _unpacked(self, packed: Tensor, like: Observed) -> Observed:
        """The reverse of `_packed`, in the form of `like`."""
        return packed

    @property
    def _sensors(self) -> Sequence[Operator]:
        """If y is a tuple, the last operator before each of its parts."""
        return ()

    # ---- y as a picture

    def _pictures(self, y: Observed) -> list[Tensor]:
        """Plain pictures (B, C, h, w) among y's samples, to judge its noise by."""
        return [y]

    def _scale(self, y: Observed, shape: Size) -> float:
        """How many pixels of x lie between two samples of a picture in y, in the mean over the axes."""
        if y.ndim != len(shape):
            return 1
        return max(torch.Size(shape[2:]).numel() / y.shape[2:].numel(), 1) ** (1 / (y.ndim - 2))

    def _grids(self, size: Size, low: Size) -> tuple[Grid, ...]:
        """Where the samples of a picture of size `low` lie in an x of `size`. By default, a guess."""
        return tuple([centred(n, m) for n, m in zip(size, low, strict=True)])

    def _interpolate(self, y: Observed) -> Tensor | None:
        """y on the grid of x, by bicubic interpolation. None unless y is a picture of x's channels."""
        return None


class CustomDescription(Description):
    """The description of a user's operator."""

    _is_known = False
    _is_simple = True

    def __init__(self, op: Operator) -> None:
        self._op = op

    def _linear(self, x: Tensor) -> Linear:
        return Custom(self._op, x, self._op._inverts).verified(x)

    @torch.no_grad()
    def _sharp_shape(self, y: Tensor) -> Size:
        return tuple(self._op.adjoint(y).shape)

    @torch.no_grad()
    def _image_shape(self, x: Tensor) -> Size:
        return tuple(self._op(x.contiguous()).shape)

    def _fits(self, y: Tensor, x: Tensor, linear: Linear) -> bool:
        assert isinstance(linear, Custom)
        return y.shape == linear.image_shape

    def _scale(self, y: Tensor, shape: Size) -> float:
        if (parent := self._parent(y, shape)) is not None:
            return parent._scale(y, shape)
        return super()._scale(y, shape)

    def _grids(self, size: Size, low: Size) -> tuple[Grid, ...]:
        return self._op._grids(size, low) if isinstance(self._op, Description) else super()._grids(size, low)

    def _interpolate(self, y: Tensor) -> Tensor | None:
        shape = self._sharp_shape(y)
        if len(shape) != y.ndim or shape[:2] != y.shape[:2]:
            return None
        if (parent := self._parent(y, shape)) is not None:
            return parent._interpolate(y)
        return interpolation(y, super()._grids(shape[2:], y.shape[2:]), circular=False)

    def _parent(self, y: Tensor, shape: Size) -> Description | None:
        """The built-in operator that it is a subclass of, if its samples still lie where that one's do."""
        op = self._op
        if not isinstance(op, Description) or op._mixes_channels or op._frames or y.ndim != len(shape):
            return None
        return op if op._sharp_shape(y) == shape else None


def is_builtin(op: Operator, kind: type[T]) -> TypeGuard[T]:
    """Whether it is of that class, and no subclass of a user's that has changed the map."""
    return isinstance(op, kind) and op._is_builtin  # type: ignore[attr-defined]


def describe(op: Operator) -> Description:
    return op if op._is_builtin else CustomDescription(op)


def interpolation(y: Tensor, grids: Sequence[Grid], circular: bool) -> Tensor:
    """y on those grids' pixels. It is bicubic, and constant beyond the last sample unless the grids wrap."""
    periodic = circular and all(grid.size * grid.unit == grid.samples * grid.step for grid in grids)
    layout = Layout("circular" if periodic else "replicate", tuple(grids))
    return dispatch.multiply(Elementary(Banded, layout, (), _interpolators), y, transposed=True)
