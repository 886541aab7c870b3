"""Keep float32 whole where PyTorch is allowed to round the factors of a product to TF32 or bfloat16.

The settings are global, so changing them would disturb other threads.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from fsr_torch.support.compat import assume_constant, is_exporting, rounding
from fsr_torch.support.tensors import no_autocast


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


def _leading_bits(x: Tensor) -> Tensor:
    """x rounded to the ten bits that TF32 keeps."""
    return ((x.detach().view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


@cache
def _cpu_honours(setting: str) -> bool:
    """Most CPUs ignore the setting, and should not pay for it."""
    a = torch.full((64, 64), 1 + 2**-14, dtype=torch.float32, device="cpu")
    with no_autocast(a):
        return (a @ a)[0, 0].item() == 64
