"""Keep float32 whole where PyTorch is allowed to round the factors of a product to TF32 or bfloat16.

The settings are global, so changing them would disturb other threads.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from fsr_torch.support.compat import assume_constant, is_exporting, rounding
from fsr_torch.support.tensors import is_autocast, no_autocast

_PRODUCTS = frozenset(
    [f"conv{kind}{axes}d" for kind in ("", "_transpose") for axes in (1, 2, 3)]
    + ["linear", "matmul", "__matmul__", "mm", "bmm", "addmm", "baddbmm", "einsum", "tensordot"]
)
"""The functions of torch whose factors may be rounded."""


def is_rounded(x: Tensor, convolution: bool = False) -> bool:
    return not is_exporting() and _is_rounded(x.device, x.dtype, convolution)


@assume_constant  # the compiler watches these settings by itself
def _is_rounded(device: torch.device, dtype: torch.dtype, convolution: bool) -> bool:
    setting = rounding(device, dtype, convolution)
    return setting is not None and (device.type != "cpu" or convolution or _cpu_honours(setting))


def exactly(
    product: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor, convolution: bool = False
) -> Tensor:
    """A map that is linear in a and in b, to the precision of their dtype. Autograd may still round."""
    if not is_rounded(a, convolution):
        return product(a, b)
    if a.is_cpu:
        return product(a.double(), b.double()).float()
    # Float64 is slow on most GPUs. TF32 leaves the leading bits alone, and hardly matters to the rest.
    lead_a, lead_b = _leading_bits(a), _leading_bits(b)
    return product(a - lead_a, b).add_(product(lead_a, b - lead_b)).add_(product(lead_a, lead_b))


def unrounded(x: Tensor) -> AbstractContextManager[object]:
    """A context for a user's function of x, in which no product or its derivative rounds float32 factors."""
    may_round = is_rounded(x) or is_rounded(x, convolution=True)
    return _InFloat64() if may_round and not is_autocast(x) else nullcontext()


class _InFloat64(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_product = getattr(function, "__name__", "") in _PRODUCTS
        if not is_product or not any(map(_is_float32, [*args, *kwargs.values()])):
            return function(*args, **kwargs)
        wide = [v.double() if _is_float32(v) else v for v in args]
        options = {name: v.double() if _is_float32(v) else v for name, v in kwargs.items()}
        return function(*wide, **options).float()


def _is_float32(value: object) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32


def _leading_bits(x: Tensor) -> Tensor:
    """x rounded to the ten bits that TF32 keeps."""
    return ((x.detach().view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


@cache
def _cpu_honours(setting: str) -> bool:
    """Most CPUs ignore the setting, and should not pay for it."""
    a = torch.full((64, 64), 1 + 2**-14, dtype=torch.float32, device="cpu")
    with no_autocast(a):
        return (a @ a)[0, 0].item() == 64
