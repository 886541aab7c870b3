"""How tensors and integers reach a kernel. tiles.py has the kernel's side of it."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from fsr_torch.support.tensors import Size

ROWS, COLUMNS, WARPS = 8, 64, 2
"""A program's tile. Each thread holds one column, whose rows share the taps and the index arithmetic."""

Picture = tuple[Tensor, Size]


def launch(kernel: Any, programs: int, *arguments: Any, warps: int = WARPS) -> None:
    """Run it on the current stream. The first argument is a `picture`, and tells the device."""
    device = arguments[0][0].get_device()
    if device < 0 or device == torch.cuda.current_device():
        kernel[(programs,)](*arguments, num_warps=warps)
        return
    with torch.cuda.device(device):
        kernel[(programs,)](*arguments, num_warps=warps)


@lru_cache(maxsize=1024)
def numbers(*values: int) -> Size:
    """Integers for a kernel, each as 4 n + 3.

    Triton compiles a variant for each integer in a tuple that is 1 or a multiple of 16. These are neither.
    """
    return tuple([4 * n + 3 for n in values])


def picture(x: Tensor) -> Picture:
    """A tensor of up to four axes, as it lies in memory. An axis that is missing or of length 1 repeats."""
    return x.resolve_neg(), _strides(x.shape, x.stride())


@lru_cache(maxsize=1024)
def _strides(shape: Size, strides: Size) -> Size:
    """The four strides, and a plane's length in memory, which has 64 bits if its offsets need them."""
    steps = [0] * (4 - len(shape)) + [step * (n > 1) for n, step in zip(shape, strides, strict=True)]
    return numbers(*steps, sum(n * step for n, step in zip(shape[-2:], strides[-2:], strict=True)))


@lru_cache(maxsize=1024)
def tiling(shape: Size, rows: int = ROWS, columns: int = COLUMNS) -> tuple[int, Size]:
    """For a result (B, C, h, w) in such tiles: their count, and the `numbers` for `own_tile`."""
    batch, channels, height, width = shape
    across = -(-width // columns)
    return batch * channels * -(-height // rows) * across, numbers(batch, channels, across)


def new_like(x: Tensor, size: Size, dtype: torch.dtype = torch.float32) -> Tensor:
    """An empty picture of that size, with the planes and the layout of x."""
    is_last = not x.is_contiguous() and x.is_contiguous(memory_format=torch.channels_last)
    layout = torch.channels_last if is_last else torch.contiguous_format
    return torch.empty((*x.shape[:2], *size), dtype=dtype, device=x.device, memory_format=layout)
