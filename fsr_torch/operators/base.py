"""The base class of all operators, that of the built-in ones, and what `@` makes of two."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.combined import Chained
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.autograd.system import System
from fsr_torch.core.solvers.base import Request
from fsr_torch.operators.custom import Custom
from fsr_torch.operators.description import Description, Observed, Operator, describe
from fsr_torch.operators.hooks import has_hooks, run_hooks
from fsr_torch.operators.norm import largest_singular_value
from fsr_torch.operators.pairs import observation_as_pairs, observation_from_pairs, on_pairs
from fsr_torch.support.cache import Cache
from fsr_torch.support.checks import check_images, check_size, keep_settings, per_plane
from fsr_torch.support.complex import paired
from fsr_torch.support.modes import eager
from fsr_torch.support.tensors import Size, first_tensor, no_autocast, shapes_of, stand_in, with_axes, working


class Degradation(nn.Module, ABC):
    """A linear map A from sharp pictures to observed ones. `a @ b` is b followed by a.

    A subclass defines `forward` (A) and `adjoint` (Aᵀ). Every solver then accepts it, and takes conjugate
    gradients. One that also defines `gram_inverse` needs no iterations, and its solve compiles, maps and
    exports if its methods do. Gradients reach its parameters, buffers and tensor attributes. For a map that
    commutes with shifts, `Periodic` is exact and needs neither method.

    Example:
        >>> class Average(fsr.Degradation):
        ...     def forward(self, x):
        ...         return torch.nn.functional.avg_pool2d(x, 2)
        ...     def adjoint(self, y, size=None):
        ...         return torch.nn.functional.interpolate(y, scale_factor=2) / 4
        ...     def gram_inverse(self, r, mu, size=None):
        ...         return r / (1 / 4 + mu)
        >>> fsr.solve(torch.rand(1, 3, 8, 8), None, Average(), mu=1e-3).shape
        torch.Size([1, 3, 16, 16])
    """

    _inverts = False
    """Whether its class has a `gram_inverse` that was written for this `forward`."""
    _is_builtin = False
    """Whether the library knows what it does. A subclass may have changed the map or its inverse."""
    _is_repeatable = False
    """Whether its `_settings()` tell all that its solve depends on."""
    _gives_bands = False
    """Whether it gives a transform's coefficients, which no other operator takes."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        latest = next(vars(base) for base in cls.__mro__ if {"forward", "gram_inverse"} & set(vars(base)))
        cls._inverts = "gram_inverse" in latest and cls.gram_inverse is not Degradation.gram_inverse

    @abstractmethod
    def forward(self, x: Tensor) -> Any:
        """A x, for x of shape (B, C, H, W) or (B, C, D, H, W)."""

    @abstractmethod
    def adjoint(self, y: Any, size: Sequence[int] | None = None) -> Tensor:
        """Aᵀ y. `size` is x's (H, W) or (D, H, W), for when several sizes give y's."""

    def gram_inverse(self, r: Any, mu: float | Tensor, size: Sequence[int] | None = None) -> Any:
        """(A Aᵀ + μ)⁻¹ r, for r of y's shape.

        The solvers pass μ as a tensor that broadcasts to (B, C, 1, 1). It differs between channels only if
        the operator keeps them apart.
        """
        check_images("r", r)
        return _iterated_gram_inverse(self, working(r), mu, size).to(r.dtype)

    @eager("norm")
    def norm(self, size: Sequence[int]) -> float:
        """The largest singular value, to about four digits. A gradient step of 1 / norm² is safe.

        `size` is x's (H, W) or (D, H, W), or its whole shape. If the samples of a batch have operators of
        their own, the largest counts.
        """
        return largest_singular_value(self, size)

    def __matmul__(self, inner: "Degradation") -> "Degradation":
        if not isinstance(inner, Degradation) or inner._gives_bands:
            return NotImplemented
        if describe(inner)._sensors:
            raise TypeError(
                f"nothing can follow a Stack, whose y is a tuple; got {type(self).__name__} @ Stack(a, b), "
                "so write Stack(op @ a, op @ b)"
            )
        if describe(inner)._frames and describe(self)._frames:
            raise TypeError("only one factor may make frames; give one Frames the shifts of them all")
        return self._after(inner)

    def _after(self, inner: "Degradation") -> "Degradation":
        """`self @ inner`, once that is checked."""
        return Composed(self, inner)


@eager("gram_inverse by conjugate gradients")
def _iterated_gram_inverse(
    op: Degradation, r: Tensor, mu: float | Tensor, size: Sequence[int] | None
) -> Tensor:
    mu = per_plane("mu", mu, r)
    x = stand_in(op.adjoint(r, size=None if size is None else check_size(size, r.ndim - 2)).shape, r)
    run_hooks(op, x)
    linear = Custom(op, x, inverts=False)
    if r.ndim > x.ndim and mu.shape[1] > 1:  # r's first two axes after the batch become one
        mu = mu.expand(-1, -1, r.shape[2], -1, -1)
    return _gram_inverse(linear, with_axes(r, x.ndim), with_axes(mu, x.ndim), x).view(r.shape)


def _gram_inverse(linear: Linear, r: Tensor, mu: Tensor, x: Tensor) -> Tensor:
    """(A Aᵀ + μ)⁻¹ r, for pictures like x. Here μ belongs to r, and is (B|1, C|1, 1, 1)."""
    confidence = None
    if linear.mixes_channels and mu.shape[1] > 1:  # a confidence of 1/μ puts it on y's side
        confidence = (1 / mu).expand_as(r)
        mu = torch.ones_like(mu[:1, :1])
    with no_autocast(r):
        w = dispatch.solve(
            System(linear, confidence=confidence), Request(r, torch.zeros_like(x), mu, need_w=True)
        ).w
    assert w is not None
    return w


class Builtin(Degradation, Description):
    """An operator of the library's own."""

    _keeps_forward = True
    _cache: Cache

    def __init__(self) -> None:
        super().__init__()
        keep_settings(self, _cache=Cache())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_cache": Cache(), **state})  # a stored transform may have none

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._keeps_forward = cls.forward.__module__.startswith("fsr_torch.")
        cls._is_builtin = cls._keeps_forward and cls.gram_inverse is Builtin.gram_inverse
        cls._is_repeatable = cls._is_builtin and "_settings" in vars(cls)

    def gram_inverse(self, r: Observed, mu: float | Tensor, size: Sequence[int] | None = None) -> Observed:
        if not self._keeps_forward:
            return super().gram_inverse(r, mu, size)
        self._check("r", r)
        self._run_hooks(r, size)
        if first_tensor(r).is_complex() or self._is_complex:
            mu = paired(mu, 1 - self._packed(r).ndim)
            w = on_pairs(self).gram_inverse(observation_as_pairs(self, r)[0], mu, size)
            return observation_from_pairs(self, w)
        packed = self._packed(r)
        x = stand_in(self._shape_for(r, size), working(packed))
        w = _gram_inverse(self._linear_onto(r, x), working(packed), per_plane("mu", mu, working(packed)), x)
        return self._unpacked(w.to(packed.dtype), r)

    def _run_hooks(self, y: Observed, size: Sequence[int] | None) -> None:
        """`run_hooks`, for a method that gets y and perhaps x's size."""
        if has_hooks(self):
            run_hooks(self, stand_in(self._shape_for(y, size), first_tensor(y)))

    def _shape_for(self, y: Observed, size: Sequence[int] | None) -> Size:
        """The shape of x, given y and perhaps x's size."""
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
        self._run_hooks(y, size)
        between = None
        if size is not None:
            between = describe(self.inner)._image_shape(stand_in(self._shape_for(y, size), first_tensor(y)))[
                2:
            ]
        pulled = self._each_frame(lambda v: self.outer.adjoint(v, size=between), y)
        return self.inner.adjoint(pulled, size=size)

    def _after(self, inner: Degradation) -> Degradation:
        if self._sensors and describe(inner)._frames:  # each part of the stack gets an axis of frames
            return self.outer @ (self.inner @ inner)
        return super()._after(inner)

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

    @property
    def _sensors(self) -> Sequence[Operator]:
        return describe(self.outer)._sensors

    def _linear(self, x: Tensor) -> Linear:
        inner = describe(self.inner)
        linear = inner._linear(x)
        return Chained(
            [describe(self.outer)._linear(self._between(x)), linear], (inner._frames or 1,), self._cache
        )

    def _parts(self, x: Tensor) -> list[tuple[Operator, Tensor]]:
        return [(self.inner, x), (self.outer, self._between(x))]

    def _on_pairs(self) -> Operator:
        return type(self)(on_pairs(self.outer), on_pairs(self.inner))

    def _sharp_shape(self, y: Observed) -> Size:
        inner = describe(self.inner)
        batch, *rest = describe(self.outer)._sharp_shape(self._middle_frame(y))
        between = (batch, inner._frames, *rest) if inner._frames else (batch, *rest)
        return inner._sharp_shape(stand_in(between, first_tensor(y)))

    def _image_shape(self, x: Tensor) -> Size:
        return describe(self.outer)._image_shape(self._between(x))

    def _check(self, name: str, y: Observed) -> None:
        describe(self.inner if describe(self.inner)._frames else self.outer)._check(name, y)

    def _fits(self, y: Observed, x: Tensor, linear: Linear) -> bool:
        assert isinstance(linear, Chained)
        return describe(self.outer)._fits(self._middle_frame(y), self._between(x), linear.parts[0])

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
        between = self._between(stand_in(shape, first_tensor(y)))
        of_outer = describe(self.outer)._scale(self._middle_frame(y), tuple(between.shape))
        return of_outer * describe(self.inner)._scale(between, shape)

    def _interpolate(self, y: Observed) -> Tensor | None:
        inner = describe(self.inner)
        between = describe(self.outer)._interpolate(self._middle_frame(y))
        if between is not None and inner._frames:  # frames are interpolated from the middle one alone
            between = between[:, None].expand(-1, inner._frames, -1, -1, -1)
        return None if between is None else inner._interpolate(between)

    def _between(self, x: Tensor) -> Tensor:
        """A stand-in for the picture that the outer operator gets."""
        shape = describe(self.inner)._image_shape(x)
        if len(shape) != x.ndim:
            raise ValueError(
                f"{type(self.inner).__name__} turns shape {tuple(x.shape)} into {shape}, which nothing can "
                "follow; put its further axis into the channels, or use fsr.Frames"
            )
        return stand_in(shape, x)

    def _middle_frame(self, y: Observed) -> Observed:
        """What the outer operator makes of one picture."""
        return y[:, y.shape[1] // 2] if describe(self.inner)._frames else y

    def _each_frame(self, function: Callable[[Tensor], Observed], v: Observed) -> Observed:
        if not describe(self.inner)._frames:
            return function(v)
        return torch.stack([function(frame) for frame in v.unbind(1)], 1)


def common_padding(operators: Iterable[Degradation]) -> str | None:
    """The padding of several operators together. It is "circular" only if all are."""
    paddings = [getattr(op, "padding", None) for op in operators]
    others = [padding for padding in paddings if padding != "circular"]
    return others[0] if others else "circular"
