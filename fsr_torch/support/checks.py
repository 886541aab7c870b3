"""Argument checks. Each error names the value and the remedy."""

import math
from collections.abc import Callable, Collection, Sequence
from numbers import Real
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

T = TypeVar("T")
COMPLEX_ADVICE = (
    "complex pictures and kernels are for BlurDownsample, Periodic, solve, DataConsistency and admm, "
    "and any cast would drop their phase"
)
_READINGS = {
    1: {"a signal (N,)": "[None, None, None]"},
    2: {"one picture (H, W)": "[None, None]", "signals (B, N)": "[:, None, None]"},
    3: {
        "one picture (C, H, W)": "[None]",
        "one picture (H, W, C)": ".movedim(2, 0)[None]",
        "grey pictures (B, H, W)": "[:, None]",
        "signals (B, C, N)": "[:, :, None]",
    },
}
"""For each number of axes, what they may be and how to add the others. Signals come last."""


def check_float(name: str, value: object, complex_too: bool = False) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}; use torch.as_tensor({name})")
    if value.is_floating_point() or (complex_too and value.is_complex()):
        return
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}; {COMPLEX_ADVICE}")
    raise TypeError(
        f"{name} must be a floating-point tensor, got {value.dtype}; "
        "convert it with .float(), and divide a picture by its white, such as 255 for 8 bits"
    )


def check_images(name: str, value: Tensor, complex_too: bool = False) -> None:
    check_float(name, value, complex_too)
    if value.ndim not in (4, 5) or value.numel() == 0:
        raise ValueError(
            f"{name} must have shape (B, C, H, W) or (B, C, D, H, W) with no empty axis, "
            f"got {tuple(value.shape)}{_axes_advice(name, value.ndim)}"
        )


def _axes_advice(name: str, ndim: int) -> str:
    """The shape does not tell which axes are missing, so each reading gets its own remedy."""
    if ndim not in _READINGS:
        return ""
    remedies = ", or ".join(f"{name}{remedy} for {reading}" for reading, remedy in _READINGS[ndim].items())
    return f"; use {remedies}, with a kernel of shape (1, k) and a scale of (1, s)"


def check_device(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    if value.device != other.device:
        raise ValueError(
            f"{name} is on {value.device} but {other_name} is on {other.device}; "
            f"expected one device, so move {name} with .to('{other.device}')"
        )


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def real(name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf) -> float:
    """Return `value` as a finite float within its bound."""
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not (above < number < math.inf and number >= least):
        bound = "positive and " if above == 0 else f"at least {least:g} and " if least > -math.inf else ""
        raise ValueError(f"{name} must be {bound}finite, got {value}")
    return number


def whole(name: str, value: Any, least: int = 1, hint: str = "") -> int:
    """Return `value` as an int, without rounding it."""
    if type(value) is int and value >= least:
        return value
    number = real(name, value, least=least)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}{hint}")
    return int(number)


def each(value: Any, check: Callable[[Any], T]) -> T | tuple[T, ...]:
    """Check one number, or every number of a sequence."""
    return tuple(map(check, value)) if _is_several(value) else check(value)


def _is_several(value: Any) -> bool:
    """Numbers are ruled out first, since asking for a `Sequence` is slow."""
    return not isinstance(value, (int, float, str)) and isinstance(value, Sequence)


def check_size(size: Sequence[int], axes: int) -> tuple[int, ...]:
    if not isinstance(size, Sequence) or len(size) != axes:
        raise ValueError(
            f"size must give the {axes} axes after batch and channel, as x.shape[2:]; got {size}"
        )
    return tuple(whole("size", n) for n in size)


def per_axis(name: str, value: Any, axes: int) -> tuple[Any, ...]:
    """Repeat one value for every axis, or check that there is one each."""
    if not _is_several(value):
        return (value,) * axes
    if len(value) != axes:
        raise ValueError(f"{name} must be one number or one for each of {axes} axes, got {tuple(value)}")
    return tuple(value)


def per_plane(name: str, value: float | Tensor, y: Tensor, maps: bool = False) -> Tensor:
    """Turn a positive number, or a tensor that broadcasts to (B, C, 1, 1), into a tensor with y's axes.

    With `maps`, the tensor may also have a value for each pixel.
    """
    y = y.real if y.is_complex() else y
    if not isinstance(value, Tensor):
        number = real(name, value, above=0)
        limits = torch.finfo(y.dtype)
        if not limits.tiny <= number <= limits.max:
            raise ValueError(
                f"{name} must lie between {limits.tiny:.1e} and {limits.max:.1e} in {y.dtype}, got {value}"
            )
        return y.new_full((1,) * y.ndim, number)
    check_float(name, value)
    if value.ndim > 0 or not value.is_cpu:  # as in torch, a CPU scalar goes with any device
        check_device(name, value, "y", y)
    planes = (*y.shape[:2], *(1,) * (y.ndim - 2))
    shape = (*(1,) * (y.ndim - value.ndim), *value.shape)
    # A vector or a column may be meant for the samples, so it is not taken for a row or a column of pixels.
    target = y.shape if maps and (value.ndim > 2 or value.shape == y.shape[-2:]) else planes
    if len(shape) != y.ndim or any(n != 1 and n != m for n, m in zip(shape, target, strict=True)):
        raise ValueError(
            f"{name} must broadcast to {planes}, got shape {tuple(value.shape)}"
            f"{_plane_advice(name, value, y, maps)}"
        )
    return value.to(y).reshape(shape)


def _plane_advice(name: str, value: Tensor, y: Tensor, maps: bool) -> str:
    ones = (1,) * (y.ndim - 2)
    advice = [f"a map has shape {tuple(y.shape)}"] if maps else []
    if value.numel() == y.shape[1] > 1:
        advice.insert(0, f"for one value per channel use {name}.view{(1, -1, *ones)}")
    if value.numel() == y.shape[0] > 1:
        advice.insert(0, f"for one value per sample use {name}.view{(-1, 1, *ones)}")
    return "".join([f"; {one}" for one in advice])


def per_sample(name: str, value: float | Tensor, y: Tensor, maps: bool = False) -> Tensor:
    """`per_plane`, which also reads a vector as one value for each sample."""
    if isinstance(value, Tensor) and value.ndim == 1:
        value = value.view(-1, *(1,) * (y.ndim - 1))
    return per_plane(name, value, y, maps)


def keep(module: nn.Module, name: str, value: float | Tensor) -> None:
    """Store a number as it is, a parameter as a parameter, and any other tensor as a buffer."""
    if type(value) is Tensor and not is_dynamo_compiling():
        module._buffers[name] = value  # `register_buffer` takes as long as a small solve
    elif isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def keep_settings(module: nn.Module, **settings: object) -> None:
    """Store values that are neither tensors nor modules, in a tenth of the time that `nn.Module` takes."""
    if is_dynamo_compiling():
        for name, value in settings.items():
            setattr(module, name, value)
    else:
        module.__dict__.update(settings)
