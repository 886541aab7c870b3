"""What the rest of the package asks of any operator. Only this folder tells built-in ones from others.

y is always as the user has it, with an axis for any frames, and as a tuple for a `Stack`.
"""

import copy
from collections.abc import Hashable
from typing import Any

from torch import Tensor

from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.geometry import Axes, Grid, blur_axes
from fsr_torch.operators.base import Builtin, Composed, Degradation
from fsr_torch.operators.blur import BlurDownsample, check_kernel, taps
from fsr_torch.operators.channels import MixChannels
from fsr_torch.operators.description import Observed, describe, is_builtin
from fsr_torch.operators.frames import Frames
from fsr_torch.operators.hooks import has_hooks, run_hooks
from fsr_torch.operators.laid_out import StridedStencil
from fsr_torch.operators.pairs import observation_as_pairs, on_pairs
from fsr_torch.operators.resize import Resize, ResizeWindow
from fsr_torch.operators.warped import Warped
from fsr_torch.support.cache import Cache
from fsr_torch.support.checks import check_choice, keep
from fsr_torch.support.compat import is_hooked
from fsr_torch.support.tensors import Size, first_tensor, shapes_of, stand_in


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
    run_hooks(op, x)
    description = describe(op)
    if y is None:
        return description._linear(x)
    if description._may_fit(y, x) and description._fits(y, x, linear := description._linear(x)):
        return linear
    raise ValueError(
        f"the prior is for pictures of shape {tuple(x.shape)}, which do not degrade to y's "
        f"{shapes_of(y)}; expected a shape such as {sharp_shape(op, y)}"
    )


def as_real(op: Degradation, y: Observed, confidence: Any = None) -> tuple[Degradation, Observed, Any]:
    """The operator, y and the confidence of a complex problem, with each channel as a pair of real ones."""
    if has_hooks(op):  # the real operator is a copy without them
        run_hooks(op, stand_in(sharp_shape(op, y), first_tensor(y)))
    return on_pairs(op), *observation_as_pairs(op, y, confidence)


def repeatable(op: Any) -> tuple[Hashable, Tensor | None, Cache] | None:
    """Its settings, any kernel and its cache, if the first two are all that its solve depends on."""
    if not getattr(op, "_is_repeatable", False) or is_hooked(op):
        return None
    found = op._settings()
    return None if found is None else (*found, op._cache)


def has_own_inverse(op: Degradation) -> bool:
    """Whether it is a user's, with a `gram_inverse` that any tracer can follow."""
    return op._inverts and not op._is_builtin


def is_known(op: Degradation) -> bool:
    """Whether all its parts are built in, so that its solve compiles and maps."""
    return describe(op)._is_known


def is_simple(op: Degradation) -> bool:
    """Whether it is one blur, reduction or set of frames, or wholly a user's."""
    return describe(op)._is_simple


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


def gives_one_picture(op: Degradation) -> bool:
    """False for frames and for a `Stack`."""
    return not describe(op)._frames and not describe(op)._sensors


def worth_in_frames(op: Degradation) -> float:
    """How many frames y holds, where those that add little count for less."""
    return op._frames_worth if is_builtin(op, Warped) else describe(op)._frames or 1


def scale_of(op: Degradation, y: Observed, shape: Size) -> float:
    """How many pixels of x lie between two samples of y, in the mean over the axes."""
    return describe(op)._scale(y, shape)


def pictures(op: Degradation, y: Observed) -> list[Tensor]:
    """Plain pictures among y's samples, to judge its noise by."""
    return describe(op)._pictures(y)


def middle_frame(op: Degradation, y: Tensor) -> tuple[Degradation, Tensor]:
    """One frame and its operator, but for the shift: enough to judge the noise and the detail by."""
    return op._one_frame(y) if is_builtin(op, Frames) else (op, y)


def grids(op: Degradation, y: Tensor, size: Size) -> tuple[Grid, ...]:
    """Where y's samples lie in a picture of `size`. For a user's operator, a guess."""
    return describe(op)._grids(size, y.shape[-len(size) :])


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
    mix = MixChannels(matrix)
    composed = Composed(op, mix)
    assert isinstance(op, Builtin)
    composed._cache = mix._cache = op._cache
    return composed


def kernel_size(op: Degradation, axes: int) -> Size | None:
    """That of its kernel, if it convolves with one."""
    kernel = getattr(op, "kernel", None)
    return tuple(kernel.shape[-axes:]) if isinstance(kernel, Tensor) else None


def blur_of(op: Degradation, y: Tensor) -> tuple[Tensor, Axes] | None:
    """If it is a `BlurDownsample`: each plane's kernel, (B, C, …), and its axes for that y."""
    if not isinstance(op, BlurDownsample):
        return None
    size = sharp_shape(op, y)[2:]
    axes = blur_axes(op._layout(size), taps(op._check_kernel(y), len(size)))
    return op.kernel.expand(*y.shape[:2], *(axis.taps for axis in axes)), axes


def is_reduction(op: Degradation) -> bool:
    """Whether it is a `Resize`, or a tile of one, and x has y's extent."""
    return is_builtin(op, ResizeWindow) or (is_builtin(op, Resize) and op.padding != "valid")


def as_convolution(op: Degradation) -> StridedStencil:
    if not (is_builtin(op, BlurDownsample) or is_builtin(op, Resize)) or is_complex(op):
        raise ValueError(
            f"only a real BlurDownsample or a Resize can be frozen, got {type(op).__name__}; "
            "use torch.compile for this operator"
        )
    found = op._as_convolution()
    if not has_hooks(op):
        return found
    run_hooks(op, stand_in((1, len(found.stencil), *[grid.size for grid in found.grids]), found.stencil))
    return op._as_convolution()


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
    if not (paddings := getattr(op, "_paddings", ())):
        raise ValueError(f"{type(op).__name__} has no padding to set to {padding!r}; give it to its parts")
    check_choice("padding", padding, paddings)
    other = copy.deepcopy(op, {id(tensor): tensor for tensor in (*op.parameters(), *op.buffers())})
    other.padding = padding  # type: ignore[assignment]
    return other
