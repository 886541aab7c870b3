"""Which accelerator is there, and stand-ins for operations that some refuse or get wrong."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_MOST_PADDED_AXES = 4
"""MPS corrupts a large tensor that has more when it pads it (pytorch issue 194922)."""
_SIGNS_OF_NO_MEMORY = ("out of memory", "can't allocate memory", "not enough memory", "alloc_failed")
"""MPS, cuFFT, cuDNN and the CPU raise a plain `RuntimeError`."""


def pad(x: Tensor, sides: Sequence[int]) -> Tensor:
    """`F.pad` with zeros, on up to three axes. Any further leading axes are folded into one first."""
    if x.ndim <= _MOST_PADDED_AXES:
        return torch.nn.functional.pad(x, list(sides))
    leading = x.shape[: 1 - _MOST_PADDED_AXES]
    padded = torch.nn.functional.pad(x.flatten(0, len(leading) - 1), list(sides))
    return padded.view(*leading, *padded.shape[1:])


def median(x: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The lower median along an axis, without its NaNs. It is NaN where nothing else is left.

    CUDA refuses torch's own under `use_deterministic_algorithms`, and older MPS lacks `nanmedian`.
    """
    if x.is_cpu:
        return x.nanmedian(dim, keepdim).values
    missing = x.isnan()
    count = (~missing).sum(dim, keepdim=True)
    ordered = x.masked_fill(missing, math.inf).sort(dim).values
    middle = ordered.gather(dim, (count - 1).clamp_min(0) // 2).masked_fill(count == 0, math.nan)
    return middle if keepdim else middle.squeeze(dim)


def doubled(x: Tensor, dim: int) -> Tensor:
    """Linear interpolation to twice the samples on an axis, which counts from the front.

    Older MPS lacks trilinear interpolation, and deterministic CUDA its derivative.
    """
    n = x.shape[dim]
    before = torch.cat([x.narrow(dim, 0, 1), x.narrow(dim, 0, n - 1)], dim)
    after = torch.cat([x.narrow(dim, 1, n - 1), x.narrow(dim, n - 1, 1)], dim)
    return torch.stack([x.lerp(before, 0.25), x.lerp(after, 0.25)], dim + 1).flatten(dim, dim + 1)


def has_float64(x: Tensor) -> bool:
    """Whether a solve that lacks digits may take float64 on x's device. MPS and many XPUs have none."""
    return x.is_cpu or x.is_cuda


def best_device() -> str:
    """The kind of GPU that is there, or else the CPU."""
    kinds = {"cuda": torch.cuda, "mps": torch.backends.mps, "xpu": torch.xpu}
    return next((name for name, kind in kinds.items() if kind.is_available()), "cpu")


def is_out_of_memory(error: BaseException) -> bool:
    is_named = isinstance(error, (torch.OutOfMemoryError, MemoryError))
    return is_named or any(sign in str(error).lower() for sign in _SIGNS_OF_NO_MEMORY)
