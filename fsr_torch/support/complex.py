"""Complex pictures as real ones, in which each channel is a pair: its real and its imaginary part."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fsr_torch.support.tensors import working


def to_pairs(z: Tensor, axis: int = 1) -> Tensor:
    """A real tensor gets imaginary parts of 0."""
    parts = (z.real, z.imag) if z.is_complex() else (z, torch.zeros_like(z))
    return torch.stack(parts, axis + 1).flatten(axis, axis + 1)


def from_pairs(x: Tensor, axis: int = 1) -> Tensor:
    return torch.complex(*working(x).unflatten(axis, (-1, 2)).unbind(axis + 1))


def paired(values: Any, dim: int) -> Any:
    """Real values that broadcast against the channels on the negative axis `dim`, for their pairs."""
    if not isinstance(values, Tensor) or values.ndim < -dim or values.shape[dim] == 1:
        return values
    return values.repeat_interleave(2, dim)


def unpaired(values: Tensor) -> Tensor:
    """The reverse, for values that have all axes or none."""
    return values[:, ::2] if values.ndim > 1 else values


def by_parts(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """A real linear map of a complex tensor."""
    return torch.complex(function(z.real), function(z.imag))


def clip(z: Tensor, limit: Tensor) -> Tensor:
    """z with its modulus cut to the limit."""
    if not z.is_complex():
        return z.clamp(-limit, limit)
    return z * (limit / z.abs().maximum(limit).clamp_min(torch.finfo(z.dtype).tiny))
