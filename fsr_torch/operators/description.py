"""What the library needs to know of an operator beyond its public methods.

Built-in operators describe themselves, and `Foreign` does it for all others. Everywhere here, y is as the
user has it, and x may be a stand-in.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._checks import check_images, check_size, per_plane
from fsr_torch._tensors import Size, first_tensor, shapes_of, stand_in, working
from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.geometry import Grid, Layout, centred
from fsr_torch.operators.base import Degradation, gram_solution
from fsr_torch.operators.custom import Custom

Observed = Any
"""A tensor, or for a `Stack` a tuple with the observation of each part."""

_interpolators = Cache()


class Description(ABC):
    _mixes_channels = True
    """False if it is known to keep them apart."""
    _same_for_channels = False
    """Whether it is known to do the same to each, and so commutes with mixing them."""
    _frames = 0
    """The length of y's axis of frames, if it has one."""
    _is_known = True
    """Whether all its parts are built in."""
    _is_complex = False
    """Whether it is known to make a real picture complex."""

    @abstractmethod
    def _linear(self, x: Tensor) -> Linear:
        """A for pictures like x."""

    @abstractmethod
    def _sharp_shape(self, y: Observed) -> Size:
        """The shape of x that y implies."""

    @abstractmethod
    def _image_shape(self, x: Tensor) -> Size:
        """That of A x, or of one frame of it."""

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
        return packed

    def _pictures(self, y: Observed) -> list[Tensor]:
        """Plain pictures (B, C, h, w) among y's samples, to judge its noise by."""
        return [y]

    def _scale(self, y: Observed, shape: Size) -> float:
        """How many pixels of x lie between two samples of a picture in y, in the mean over the axes."""
        if y.ndim != len(shape):
            return 1
        return max(torch.Size(shape[2:]).numel() / y.shape[2:].numel(), 1) ** (1 / (y.ndim - 2))

    def _interpolate(self, y: Observed) -> Tensor | None:
        """y on the grid of x, by bicubic interpolation. None unless y is a picture of x's channels."""
        return None


def interpolation(y: Tensor, grids: Sequence[Grid], circular: bool) -> Tensor:
    """Bicubic, and constant beyond the last sample unless the grids wrap around."""
    periodic = circular and all(grid.size * grid.unit == grid.samples * grid.step for grid in grids)
    layout = Layout("interpolation", "circular" if periodic else "replicate", tuple(grids))
    return dispatch.multiply(Elementary(layout, (), _interpolators), y, transposed=True)


class Foreign(Description):
    """That of a user's operator."""

    _is_known = False

    def __init__(self, op: Degradation) -> None:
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
        return y.shape == linear.sample.shape

    def _scale(self, y: Tensor, shape: Size) -> float:
        if (parent := self._parent(y, shape)) is not None:
            return parent._scale(y, shape)
        return super()._scale(y, shape)

    def _interpolate(self, y: Tensor) -> Tensor | None:
        shape = self._sharp_shape(y)
        if len(shape) != y.ndim or shape[:2] != y.shape[:2]:
            return None
        if (parent := self._parent(y, shape)) is not None:
            return parent._interpolate(y)
        return interpolation(y, [centred(n, m) for n, m in zip(shape[2:], y.shape[2:], strict=True)], False)

    def _parent(self, y: Tensor, shape: Size) -> Description | None:
        """The built-in operator that it is a subclass of, if its samples still lie where that one's do."""
        op = self._op
        if not isinstance(op, Builtin) or op._mixes_channels or op._frames or y.ndim != len(shape):
            return None
        return op if op._sharp_shape(y) == shape else None


class Builtin(Degradation, Description):
    """An operator of the library's own."""

    _keeps_forward = True

    def __init__(self) -> None:
        super().__init__()
        self._cache = Cache()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._keeps_forward = cls.forward.__module__.startswith("fsr_torch.")
        cls._is_builtin = cls._keeps_forward and cls.gram_inverse is Builtin.gram_inverse
        cls._can_prepare = cls._is_builtin and "_settings" in vars(cls)

    def gram_inverse(self, r: Observed, mu: float | Tensor, size: Sequence[int] | None = None) -> Observed:
        if not self._keeps_forward:
            return super().gram_inverse(r, mu, size)
        self._check("r", r)
        if first_tensor(r).is_complex() or self._is_complex:
            from fsr_torch.operators import pairs  # which builds on this class

            return pairs.gram_inverse(self, r, mu, size)
        packed = self._packed(r)
        x = stand_in(self._shape_for(r, size), working(packed))
        linear = self._linear_onto(r, x)
        w = gram_solution(linear, working(packed), per_plane("mu", mu, working(packed)), x)
        return self._unpacked(w.to(packed.dtype), r)

    def _shape_for(self, y: Observed, size: Sequence[int] | None) -> Size:
        """That of x, given y and perhaps x's size."""
        shape = self._sharp_shape(y)
        return shape if size is None else (*shape[:2], *check_size(size, len(shape) - 2))

    def _linear_onto(self, y: Observed, x: Tensor) -> Linear:
        """A for pictures like x, which must degrade to that y."""
        linear = self._linear(x)
        if not self._fits(y, x, linear):
            raise ValueError(
                f"the size {tuple(x.shape[2:])} does not degrade to y's {shapes_of(y)}; "
                f"expected a size such as {self._sharp_shape(y)[2:]}"
            )
        return linear


def describe(op: Degradation) -> Description:
    return op if op._is_builtin else Foreign(op)  # type: ignore[return-value]
