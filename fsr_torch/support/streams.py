"""CUDA's streams and graphs, as far as a cache has to know them."""

from collections.abc import Hashable

import torch
from torch import Tensor

from fsr_torch.support.compat import has_values


def stream_of(x: Tensor) -> Hashable:
    """The queue that work on x now goes to, or None on a device that has only one."""
    if (x.is_cuda or x.is_xpu) and has_values(x):
        return torch.get_device_module(x.device).current_stream(x.device)
    return None


def is_capturing() -> bool:
    """Whether a CUDA graph is recording the work instead of running it."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
