"""What the rest of the package asks of any operator. Only this folder tells built-in ones from others."""

import copy
from typing import TypeGuard

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._checks import keep
from fsr_torch._tensors import Size
from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.linear import Builtin, Linear
from fsr_torch.core.geometry import Grid, Layout, centred
from fsr_torch.core.matrices.blur import Matrix
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.blur import BlurDownsample, check_kernel
from fsr_torch.operators.builtin import BuiltinDegradation
from fsr_torch.operators.custom import Custom, Methods
from fsr_torch.operators.frames import Frames

_interpolators = Cache()


def check_operator(op: object) -> None:
    if not isinstance(op, Degradation):
        raise TypeError(
            f"op must be an fsr.Degradation, got {type(op).__name__}; "
            "use fsr.BlurDownsample(kernel, scale), fsr.Resize(scale) or a subclass of your own"
        )


def packed(op: Degradation, y: Tensor) -> Tensor:
    """y with x's batch and channels first, and any frames one below the other.

    The functions below take it so.
    """
    return op._packed(y) if is_builtin(op) else y


def unpacked(op: Degradation, y: Tensor) -> Tensor:
    return op._unpacked(y) if is_builtin(op) else y


def frames(op: Degradation, y: Tensor) -> int:
    """How many y holds."""
    return op._layout(op._size(y)).frames if is_builtin(op) else 1


def middle_frame(op: Degradation, y: Tensor) -> tuple[Degradation, Tensor]:
    """One frame and its operator, but for the shift: enough to judge the noise and the detail by."""
    if (count := frames(op, y)) == 1 and not isinstance(op, Frames):
        return op, y
    assert isinstance(op, Frames)
    return BlurDownsample(op._middle_kernel(), op.scale, op.padding, op.offset), y.chunk(count, 2)[count // 2]


def linearize(op: Degradation, y: Tensor, x: Tensor) -> Linear:
    """A for pictures like x, checked against y."""
    linear: Linear
    if not is_builtin(op):
        linear = Custom(op, tuple(x.shape), op._inverts)
        if linear.verify(x) == y.shape:
            return linear
    elif x.ndim == y.ndim and x.shape[:2] == y.shape[:2]:
        linear = op._linear(tuple(x.shape[2:]), x)
        if linear.layout.low == y.shape[2:]:
            return linear
    raise ValueError(
        f"the prior is for pictures of shape {tuple(x.shape)}, which do not degrade to y's "
        f"{tuple(y.shape)}; expected a shape such as {sharp_shape(op, y)}"
    )


def traceable_matrix(op: Degradation, x: Tensor) -> Matrix | None:
    """For a user's operator with its own `gram_inverse`: plain calls, which any tracer can follow."""
    return Methods(op, tuple(x.shape), True) if op._inverts and not is_builtin(op) else None


def is_builtin(op: Degradation) -> TypeGuard[BuiltinDegradation]:
    """Whether its layout still describes it: a subclass may have changed the map or its inverse."""
    kind = type(op)
    return (
        isinstance(op, BuiltinDegradation)
        and kind.forward is BuiltinDegradation.forward
        and kind.gram_inverse is BuiltinDegradation.gram_inverse
    )


def sharp_shape(op: Degradation, y: Tensor) -> Size:
    """The shape of x that y implies."""
    if is_builtin(op):
        return (*y.shape[:2], *op._size(y))
    with torch.no_grad():
        return tuple(op.adjoint(y).shape)


def grids(op: Degradation, y: Tensor, size: Size) -> tuple[Grid, ...]:
    """Where y's samples lie in a picture of `size`. For a user's operator, a guess."""
    if isinstance(op, BuiltinDegradation) and (layout := op._layout(size)).low == y.shape[2:]:
        return layout.grids
    return tuple([centred(n, m) for n, m in zip(size, y.shape[2:], strict=True)])


def interpolate(op: Degradation, y: Tensor) -> Tensor:
    """Bicubic interpolation of y, aligned with the operator's samples, and constant beyond the last one."""
    shape = sharp_shape(op, y)
    if len(shape) != y.ndim or shape[:2] != y.shape[:2]:
        raise ValueError(f"y of shape {tuple(y.shape)} cannot be interpolated to {shape}; pass a prior")
    axes, count = grids(op, y, shape[2:]), frames(op, y)
    periodic = (
        isinstance(op, BuiltinDegradation)
        and wraps(op)
        and all(g.size * g.unit == g.samples * g.step for g in axes)
    )
    linear = Builtin(
        Layout("interpolation", "circular" if periodic else "replicate", axes), (), _interpolators
    )
    x = dispatch.multiply(linear, y if count == 1 else y.chunk(count, 2)[count // 2], transposed=True)
    return op._aligned(x) if is_builtin(op) else x


def wraps(op: Degradation) -> bool:
    """Whether the operator joins opposite borders. A subclass says so as the built-in ones do."""
    return getattr(op, "padding", None) == "circular"


def same_for_channels(op: Degradation) -> bool:
    """Whether it is known to do the same to every channel, and so commutes with mixing them."""
    kernel = getattr(op, "kernel", None)
    return is_builtin(op) and (
        kernel is None or kernel.ndim < 4 or kernel.shape[-3 if isinstance(op, Frames) else 1] == 1
    )


def kernel_size(op: Degradation, axes: int) -> Size | None:
    """That of its kernel, if it convolves with one."""
    kernel = getattr(op, "kernel", None)
    return tuple(kernel.shape[-axes:]) if isinstance(kernel, Tensor) else None


def with_kernel(op: Degradation, kernel: Tensor, scale: int | Size) -> Degradation:
    """A copy of a convolving operator, of the same class, with another kernel and perhaps another scale."""
    check_kernel(kernel)
    other = copy.deepcopy(op, {id(op.kernel): None})
    del other.kernel
    keep(other, "kernel", kernel)
    if scale != op.scale:
        other.scale, other.offset = scale, 0  # type: ignore[assignment]
    return other
