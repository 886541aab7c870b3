"""What the rest of the package asks of any operator. Only this folder tells built-in ones from others.

y is always as the user has it, with an axis for any frames, and as a tuple for a `Stack`.
"""

import copy
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._checks import check_choice, keep, per_axis, whole
from fsr_torch._names import PADDINGS
from fsr_torch._tensors import Size, shapes_of
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.geometry import Grid, blur_axes, centred
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.tables import reduction_taps
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.blur import BlurDownsample, check_kernel
from fsr_torch.operators.channels import MixChannels
from fsr_torch.operators.composed import Composed
from fsr_torch.operators.custom import Methods
from fsr_torch.operators.description import Builtin, Observed, describe
from fsr_torch.operators.frames import Frames
from fsr_torch.operators.laid_out import LaidOut
from fsr_torch.operators.resize import RESIZE_PADDINGS, Resize, ResizeWindow
from fsr_torch.operators.warped import Warped


def check_operator(op: object) -> None:
    if not isinstance(op, Degradation):
        raise TypeError(
            f"op must be an fsr.Degradation, got {type(op).__name__}; use fsr.BlurDownsample(kernel, scale), "
            "fsr.Resize(scale), fsr.Periodic(function, period, channels) or a subclass of your own"
        )


def check_observation(op: Degradation, y: Observed, name: str = "y") -> None:
    check_operator(op)
    describe(op)._check(name, y)


def packed(op: Degradation, y: Observed) -> Tensor:
    """y as the core takes it: one tensor, with any frames one below the other."""
    return describe(op)._packed(y)


def unpacked(op: Degradation, y: Tensor, like: Observed) -> Observed:
    """The reverse of `packed`, in the form of `like`."""
    return describe(op)._unpacked(y, like)


def linearize(op: Degradation, y: Observed, x: Tensor) -> Linear:
    """A for pictures like x, checked against y unless that is None."""
    description = describe(op)
    if y is None:
        return description._linear(x)
    if description._may_fit(y, x) and description._fits(y, x, linear := description._linear(x)):
        return linear
    raise ValueError(
        f"the prior is for pictures of shape {tuple(x.shape)}, which do not degrade to y's "
        f"{shapes_of(y)}; expected a shape such as {sharp_shape(op, y)}"
    )


def traceable_matrix(op: Degradation, y: Observed, x: Tensor) -> Matrix | None:
    """For a user's operator with its own `gram_inverse`: plain calls, which any tracer can follow."""
    return Methods(op, tuple(x.shape), tuple(y.shape), True) if op._inverts and not op._is_builtin else None


def store_for_calls(op: Any) -> Cache | None:
    """Its cache, if its `settings` and its `own_kernel` are all that its solve depends on."""
    return op._cache if getattr(op, "_can_prepare", False) else None


def settings(op: Any) -> Hashable:
    return op._settings()


def own_kernel(op: Any) -> Tensor | None:
    """`op.kernel` if it has one, without the time that `nn.Module` takes to find it."""
    for holder in (op._buffers, op._parameters, vars(op)):
        if "kernel" in holder:
            return holder["kernel"]
    return None


def is_known(op: Degradation) -> bool:
    """Whether all its parts are built in, so that its solve compiles and maps."""
    return describe(op)._is_known


def is_simple(op: Degradation) -> bool:
    """Whether it is one blur, reduction or set of frames, or wholly a user's."""
    return not op._is_builtin or (isinstance(op, LaidOut) and not op._mixes_channels)


def is_complex(op: Degradation) -> bool:
    """Whether it is known to make a real picture complex."""
    return getattr(op, "_is_complex", False)


def holds_pairs(op: Degradation) -> bool:
    """Whether its channels are the parts of complex ones, and so no colours."""
    return getattr(op, "_holds_pairs", False)


def mixes_channels(op: Degradation) -> bool:
    """False if it is known to keep them apart."""
    return describe(op)._mixes_channels


def same_for_channels(op: Degradation) -> bool:
    """Whether it is known to do the same to every channel, and so commutes with mixing them."""
    return describe(op)._same_for_channels


def wraps(op: Degradation) -> bool:
    """Whether the operator joins opposite borders. A subclass says so as the built-in ones do."""
    return getattr(op, "padding", None) == "circular"


def sharp_shape(op: Degradation, y: Observed) -> Size:
    """The shape of x that y implies."""
    return describe(op)._sharp_shape(y)


def image_shape(op: Degradation, x: Tensor) -> Size:
    """That of A x. For frames it is that of one, and for a `Stack` the packed one."""
    return describe(op)._image_shape(x)


def frames(op: Degradation) -> int:
    """How many y holds."""
    return describe(op)._frames or 1


def worth_in_frames(op: Degradation) -> float:
    """The same, but frames that add little count for less."""
    return op.worth if isinstance(op, Warped) else frames(op)


def scale_of(op: Degradation, y: Observed, shape: Size) -> float:
    """How many pixels of x lie between two samples of y, in the mean over the axes."""
    return describe(op)._scale(y, shape)


def pictures(op: Degradation, y: Observed) -> list[Tensor]:
    """Plain pictures among y's samples, to judge its noise by."""
    return describe(op)._pictures(y)


def middle_frame(op: Degradation, y: Tensor) -> tuple[Degradation, Tensor]:
    """One frame and its operator, but for the shift: enough to judge the noise and the detail by."""
    if not (isinstance(op, Frames) and op._is_builtin):
        return op, y
    return BlurDownsample(op._middle_kernel(), op.scale, op.padding, op.offset), op._pictures(y)[0]


def grids(op: Degradation, y: Tensor, size: Size) -> tuple[Grid, ...]:
    """Where y's samples lie in a picture of `size`. For a user's operator, a guess."""
    low = y.shape[-len(size) :]
    if isinstance(op, LaidOut) and (layout := op._layout(size)).low[1:] == low[1:]:
        return layout.grids
    return tuple([centred(n, m) for n, m in zip(size, low, strict=True)])


def try_to_interpolate(op: Degradation, y: Observed) -> Tensor | None:
    """None unless y is a picture of x's channels, or frames of one."""
    return describe(op)._interpolate(y)


def interpolate(op: Degradation, y: Tensor) -> Tensor:
    """Bicubic interpolation of y, aligned with the operator's samples, and constant beyond the last one."""
    if (x := try_to_interpolate(op, y)) is None:
        raise ValueError(f"y of shape {shapes_of(y)} cannot be interpolated to {sharp_shape(op, y)}")
    return x


def after_mixing(op: Degradation, matrix: Tensor) -> Degradation:
    """`op @ MixChannels(matrix)`, for an orthogonal matrix.

    It uses op's cache, so it is warm even when it is made anew for each call.
    """
    if isinstance(op, Warped):
        return op.in_basis(matrix)
    mix = MixChannels(matrix)
    composed = Composed(op, mix)
    assert isinstance(op, Builtin)
    composed._cache = mix._cache = op._cache
    return composed


def kernel_size(op: Degradation, axes: int) -> Size | None:
    """That of its kernel, if it convolves with one."""
    kernel = getattr(op, "kernel", None)
    return tuple(kernel.shape[-axes:]) if isinstance(kernel, Tensor) else None


def is_reduction(op: Degradation) -> bool:
    """Whether it is a `Resize`, or a tile of one."""
    return op._is_builtin and isinstance(op, (Resize, ResizeWindow))


def as_convolution(op: Degradation) -> tuple[Tensor, tuple[Grid, ...], Size, str]:
    """Its stencil (C|1, kh, kw) in float64, the grids of one sample, its starts and its padding.

    A start is the first pixel that this sample reads on an axis.
    """
    if not (op._is_builtin and isinstance(op, (BlurDownsample, Resize))) or op._is_complex:
        raise ValueError(
            f"only a real BlurDownsample or a Resize can be frozen, got {type(op).__name__}; "
            "use torch.compile for this operator"
        )
    if isinstance(op, Resize):
        hint = " to be frozen; freeze at the next larger one, and reduce the result"
        layout = op._layout(tuple(whole("scale", s, hint=hint) for s in per_axis("scale", op.scale, 2)))
        starts, factors = zip(*(reduction_taps(op.filter, grid) for grid in layout.grids), strict=True)
        return torch.outer(*map(torch.from_numpy, factors))[None], layout.grids, starts, op.padding
    kernel = op.kernel.detach()
    if kernel.ndim not in (2, 4) or (kernel.ndim == 4 and len(kernel) > 1) or not kernel.isfinite().all():
        raise ValueError(
            "a frozen blur has a finite kernel of shape (kh, kw) or (1, C|1, kh, kw), "
            f"got {tuple(kernel.shape)}; "
            "freeze a module for each sample's kernel, and use torch.compile for volumes"
        )
    layout = op._layout(op._size((1, 1)))
    starts = tuple(axis.start for axis in blur_axes(layout, kernel.shape[-2:]))
    return kernel.double().flip(-2, -1).reshape(-1, *kernel.shape[-2:]), layout.grids, starts, op.padding


def with_kernel(op: Degradation, kernel: Tensor, scale: int | Size) -> Degradation:
    """A copy of a convolving operator, of the same class, with another kernel and perhaps another scale."""
    check_kernel(kernel)
    other = copy.deepcopy(op, {id(op.kernel): None})
    del other.kernel
    keep(other, "kernel", kernel)
    if scale != op.scale:
        other.scale, other.offset = scale, 0  # type: ignore[assignment]
    return other


def with_padding(op: Degradation, padding: str) -> Degradation:
    """A copy with other borders, which shares the operator's tensors."""
    if not isinstance(op, (BlurDownsample, Frames, Resize)):
        raise ValueError(f"{type(op).__name__} has no padding to set to {padding!r}; give it to its parts")
    check_choice("padding", padding, RESIZE_PADDINGS if isinstance(op, Resize) else PADDINGS)
    other = copy.deepcopy(op, {id(tensor): tensor for tensor in (*op.parameters(), *op.buffers())})
    other.padding = padding
    return other
