"""What the solvers ask of any operator, built in or not."""

from typing import TypeGuard

import torch
from torch import Tensor

from fsr_torch._modes import tracing
from fsr_torch._precision import for_routes
from fsr_torch._tensors import Size, cast
from fsr_torch.operators.base import Degradation, Routed
from fsr_torch.operators.cache import Cache
from fsr_torch.operators.custom import custom_linear
from fsr_torch.operators.filters import Grid, interpolate_plainly, interpolation
from fsr_torch.operators.linear import Linear
from fsr_torch.operators.routes.separable import Separable

_interpolators = Cache()


def check_operator(op: object) -> None:
    if not isinstance(op, Degradation):
        raise TypeError(
            f"op must be an fsr.Degradation, got {type(op).__name__}; "
            "use fsr.BlurDownsample(kernel, scale), fsr.Resize(scale) or a subclass of your own"
        )


def linearize(op: Degradation, y: Tensor, x: Tensor) -> Linear:
    """A for pictures like x, checked against y."""
    if routed(op):
        same = x.ndim == y.ndim and x.shape[:2] == y.shape[:2]
        linear = op._linear(tuple(x.shape[2:]), x) if same else None
    else:
        linear = custom_linear(op, x)
    if linear is None or linear.low != y.shape:
        raise mismatch(op, y, x)
    return linear


def mismatch(op: Degradation, y: Tensor, x: Tensor) -> ValueError:
    return ValueError(
        f"the prior is for pictures of shape {tuple(x.shape)}, which do not degrade to y's "
        f"{tuple(y.shape)}; expected a shape such as {sharp_shape(op, y)}"
    )


def sharp_shape(op: Degradation, y: Tensor) -> Size:
    """The shape of x that y implies."""
    if routed(op):
        return (*y.shape[:2], *op._size(y))
    with torch.no_grad():
        return tuple(op.adjoint(y).shape)


def grids(op: Degradation, y: Tensor, size: Size) -> tuple[Grid, ...]:
    """Where y's samples lie in a picture of `size`. For a user's operator, a guess."""
    if isinstance(op, Routed):
        known = op._grids(size)
        if tuple(grid.samples for grid in known) == y.shape[2:]:
            return known
    return tuple(Grid.centred(n, m) for n, m in zip(size, y.shape[2:], strict=True))


def interpolate(op: Degradation, y: Tensor) -> Tensor:
    """Bicubic interpolation of y, aligned with the operator's samples."""
    shape = sharp_shape(op, y)
    if len(shape) != y.ndim or shape[:2] != y.shape[:2]:
        raise ValueError(f"y of shape {tuple(y.shape)} cannot be interpolated to {shape}; pass a prior")
    axes = grids(op, y, shape[2:])
    if tracing():
        return interpolate_plainly(axes, y)
    v = for_routes(y)
    route = _interpolators.get(
        (axes, v.dtype, v.device), lambda: Separable([interpolation(grid, v) for grid in axes], v)
    )
    return cast(Linear(route, shape).apply(v), y.dtype)


def wraps(op: Degradation) -> bool:
    """Whether the operator joins opposite borders. A subclass says so as the built-in ones do."""
    return getattr(op, "padding", None) == "circular"


def same_for_channels(op: Degradation) -> bool:
    """Whether it is known to do the same to every channel, and so commutes with mixing them."""
    kernel = getattr(op, "kernel", None)
    return routed(op) and (kernel is None or kernel.ndim < 4 or kernel.shape[1] == 1)


def routed(op: Degradation) -> TypeGuard[Routed]:
    """Whether the built-in routes still describe it: a subclass may have changed the map."""
    return isinstance(op, Routed) and type(op).forward is Routed.forward
