"""Keep float32 whole where PyTorch is allowed to round the factors of a product to TF32 or bfloat16.

The settings are global, so changing them would disturb other threads. Such products run in float64 instead.
"""

from functools import cache

import torch
from torch import Tensor

from fsr_torch._tensors import no_autocast, working

_ROUNDED = ("tf32", "bf16")


def for_products(x: Tensor) -> Tensor:
    """x, in a dtype whose matrix products are exact on its device."""
    backend = torch.backends.mkldnn if x.is_cpu else torch.backends.cuda
    setting = backend.matmul.fp32_precision
    if setting not in _ROUNDED or x.is_mps or (x.is_cpu and not _cpu_honours(setting)):
        return x
    return x.double()


def for_convolutions(x: Tensor) -> Tensor:
    """The same for convolutions, which cuDNN rounds by default."""
    backend = torch.backends.mkldnn if x.is_cpu else torch.backends.cudnn
    return x.double() if not x.is_mps and backend.conv.fp32_precision in _ROUNDED else x


def for_routes(x: Tensor) -> Tensor:
    """A CPU's routes multiply in many places. An accelerator's do so in `multiply_axis` alone."""
    x = working(x)
    return for_products(x) if x.is_cpu else x


@cache
def _cpu_honours(setting: str) -> bool:
    """Most CPUs ignore the setting, and should not pay for it."""
    a = torch.full((64, 64), 1 + 2**-14, dtype=torch.float32, device="cpu")
    with no_autocast(a):
        return (a @ a)[0, 0].item() == 64
