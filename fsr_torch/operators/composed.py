"""One operator after another: what `@` makes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from fsr_torch._tensors import Size, first_tensor, stand_in
from fsr_torch.core.autograd.combined import Chained
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Builtin, Observed, describe
from fsr_torch.operators.stack import Stack, common_padding


def compose(outer: Degradation, inner: Degradation) -> Degradation:
    if is_stack(inner):
        raise TypeError(
            f"nothing can follow a Stack, whose y is a tuple; got {type(outer).__name__} @ Stack(a, b), "
            "so write Stack(op @ a, op @ b)"
        )
    if describe(inner)._frames and describe(outer)._frames:
        raise TypeError("only one factor may make frames; give one Frames the shifts of them all")
    if describe(inner)._frames and is_stack(outer):  # each part of the stack gets an axis of frames
        if isinstance(outer, Composed):
            return outer.outer @ (outer.inner @ inner)
        assert isinstance(outer, Stack)
        return Stack(*[part @ inner for part in outer.operators])
    return Composed(outer, inner)


class Composed(Builtin):
    """`inner`, and then `outer` on its picture or on each of its frames."""

    def __init__(self, outer: Degradation, inner: Degradation) -> None:
        super().__init__()
        self.outer = outer
        self.inner = inner

    @property
    def padding(self) -> str | None:
        return common_padding([self.inner, self.outer])

    def forward(self, x: Tensor) -> Observed:
        return self._each_frame(self.outer, self.inner(x))

    def adjoint(self, y: Observed, size: Sequence[int] | None = None) -> Tensor:
        self._check("y", y)
        between = None
        if size is not None:
            between = describe(self.inner)._image_shape(stand_in(self._shape_for(y, size), first_tensor(y)))[
                2:
            ]
        return self.inner.adjoint(
            self._each_frame(lambda v: self.outer.adjoint(v, size=between), y), size=size
        )

    @property
    def _mixes_channels(self) -> bool:  # type: ignore[override]
        return describe(self.outer)._mixes_channels or describe(self.inner)._mixes_channels

    @property
    def _same_for_channels(self) -> bool:  # type: ignore[override]
        return describe(self.outer)._same_for_channels and describe(self.inner)._same_for_channels

    @property
    def _frames(self) -> int:  # type: ignore[override]
        return describe(self.outer)._frames or describe(self.inner)._frames

    @property
    def _is_known(self) -> bool:  # type: ignore[override]
        return describe(self.outer)._is_known and describe(self.inner)._is_known

    @property
    def _is_complex(self) -> bool:  # type: ignore[override]
        return describe(self.outer)._is_complex or describe(self.inner)._is_complex

    def _linear(self, x: Tensor) -> Linear:
        inner = describe(self.inner)
        linear = inner._linear(x)
        between = inner._image_shape(x)
        if len(between) != x.ndim:
            raise ValueError(
                f"{type(self.inner).__name__} turns shape {tuple(x.shape)} into {between}, which nothing can "
                "follow; put its further axis into the channels, or use fsr.Frames"
            )
        outer = describe(self.outer)._linear(stand_in(between, x))
        return Chained([outer, linear], tuple(x.shape), self._cache)

    def _sharp_shape(self, y: Observed) -> Size:
        return describe(self.inner)._sharp_shape(self._between(y))

    def _image_shape(self, x: Tensor) -> Size:
        return describe(self.outer)._image_shape(stand_in(describe(self.inner)._image_shape(x), x))

    def _check(self, name: str, y: Observed) -> None:
        describe(self.inner if describe(self.inner)._frames else self.outer)._check(name, y)

    def _fits(self, y: Observed, x: Tensor, linear: Linear) -> bool:
        assert isinstance(linear, Chained)
        between = stand_in(describe(self.inner)._image_shape(x), x)
        return describe(self.outer)._fits(self._middle_frame(y), between, linear.parts[0])

    def _packed(self, y: Observed) -> Tensor:
        outer = describe(self.outer)
        if not describe(self.inner)._frames:
            return outer._packed(y)
        return torch.cat([outer._packed(frame) for frame in y.unbind(1)], 2)

    def _unpacked(self, packed: Tensor, like: Observed) -> Observed:
        if count := describe(self.inner)._frames:
            return torch.stack(packed.chunk(count, 2), 1)
        return describe(self.outer)._unpacked(packed, like)

    def _pictures(self, y: Observed) -> list[Tensor]:
        return describe(self.outer)._pictures(self._middle_frame(y))

    def _scale(self, y: Observed, shape: Size) -> float:
        inner = describe(self.inner)
        like = first_tensor(y)
        between = inner._image_shape(stand_in(shape, like))
        of_outer = describe(self.outer)._scale(self._middle_frame(y), between)
        return of_outer * inner._scale(stand_in(between, like), shape)

    def _interpolate(self, y: Observed) -> Tensor | None:
        outer, inner = describe(self.outer), describe(self.inner)
        if not inner._frames:
            between = outer._interpolate(y)
            return None if between is None else inner._interpolate(between)
        middle = outer._interpolate(self._middle_frame(y))  # which is all that frames are interpolated from
        if middle is None:
            return None
        return inner._interpolate(middle[:, None].expand(-1, inner._frames, -1, -1, -1))

    def _between(self, y: Observed) -> Tensor:
        """A stand-in for the inner operator's y."""
        batch, *rest = describe(self.outer)._sharp_shape(self._middle_frame(y))
        count = describe(self.inner)._frames
        return stand_in((batch, count, *rest) if count else (batch, *rest), first_tensor(y))

    def _middle_frame(self, y: Observed) -> Observed:
        """What the outer operator makes of one picture."""
        return y[:, y.shape[1] // 2] if describe(self.inner)._frames else y

    def _each_frame(self, function: Callable[[Tensor], Observed], v: Observed) -> Observed:
        if not describe(self.inner)._frames:
            return function(v)
        return torch.stack([function(frame) for frame in v.unbind(1)], 1)


def is_stack(op: Degradation) -> bool:
    """Whether its y is a tuple."""
    return is_stack(op.outer) if isinstance(op, Composed) else isinstance(op, Stack)
