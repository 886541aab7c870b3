"""A user's own operators and measured kernels, fitted to training patches."""

from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.io.kernels import read_kernels
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import check_operator, sharp_shape
from fsr_torch.support.checks import check_float
from fsr_torch.support.tensors import corner


def drawn_operator(given: Degradation | Callable[[], Degradation]) -> Degradation:
    op = given if isinstance(given, Degradation) else given()
    check_operator(op)
    return op


def cut_to_fit(x: Tensor, op: Degradation) -> Tensor:
    """A corner of the patches, as large as may be, whose size their y implies."""
    reason = "its y implies another size"
    for less in range(min(x.shape[2:]) // 2):
        part = corner(x, [n - less for n in x.shape[2:]])
        try:
            size = sharp_shape(op, op(part))[2:]
        except ValueError as error:  # one that wraps around takes only multiples of its period
            reason = str(error)
            continue
        if all(m <= n for m, n in zip(size, x.shape[2:], strict=True)):
            return corner(x, size).contiguous()
    raise ValueError(f"the operator takes no patch of shape {tuple(x.shape)}, nor a smaller one: {reason}")


def measured_kernels(entry: str | Path | Tensor) -> list[Tensor]:
    """Those in a file, or in a tensor (…, kh, kw)."""
    if isinstance(entry, (str, Path)):
        return read_kernels(Path(entry))
    check_float("a measured kernel", entry)
    if entry.ndim < 2 or entry.numel() == 0 or not entry.isfinite().all():
        raise ValueError(
            f"a measured kernel must be finite, with shape (kh, kw) or (N, kh, kw); got {tuple(entry.shape)}"
        )
    return list(entry.detach().to("cpu", torch.float32).reshape(-1, *entry.shape[-2:]))


def padded_to(kernel: Tensor, side: int) -> Tensor:
    """The same blur, in a square array."""
    top, left = (side // 2 - taps // 2 for taps in kernel.shape)
    return F.pad(kernel, (left, side - left - kernel.shape[1], top, side - top - kernel.shape[0]))
