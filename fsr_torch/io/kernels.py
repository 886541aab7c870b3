"""Read a blur kernel."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fsr_torch.io.pictures import FORMATS, read_picture


def read_kernel(path: Path, index: int | None = None) -> Tensor:
    """A kernel from a picture or a .npy file, scaled to sum to 1. `index` picks from a stack (N, kh, kw)."""
    try:
        kernel = _pick(_load(path), index)
        if not kernel.isfinite().all():
            raise ValueError("it holds NaN or infinite values; replace them")
        if kernel.sum().abs() <= 1e-6 * kernel.abs().sum():
            raise ValueError("it sums to zero, so it is no blur; expected weights with a positive sum")
    except (ValueError, EOFError) as error:
        raise ValueError(f"kernel {path}: {error}") from None
    return (kernel / kernel.sum()).float()


def _load(path: Path) -> Tensor:
    if path.suffix.lower() in FORMATS:
        return read_picture(path).colour[0].mean(0).double()
    if path.suffix.lower() != ".npy":
        raise ValueError("expected a .npy file or a picture")
    with path.open("rb") as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"expected real numbers, got {array.dtype}")
    return torch.from_numpy(array.astype(np.float64))


def _pick(array: Tensor, index: int | None) -> Tensor:
    if array.ndim not in (2, 3) or array.numel() == 0:
        raise ValueError(f"expected shape (kh, kw) or (N, kh, kw), got {tuple(array.shape)}")
    stack = array.reshape(-1, *array.shape[-2:])
    if (index is None and len(stack) > 1) or not 0 <= (index or 0) < len(stack):
        raise ValueError(f"it holds {len(stack)} kernels; give --kernel-index from 0 to {len(stack) - 1}")
    return stack[index or 0]
