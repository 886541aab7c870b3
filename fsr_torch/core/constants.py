"""Turn the host's arrays into tensors, in a way that an export can follow."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch._compat import assume_constant
from fsr_torch.core.tables import Array

Build = Callable[..., Sequence[Array]]


def constants(x: Tensor, count: int, build: Build, *arguments: Any) -> list[Tensor]:
    """The `count` arrays of `build(*arguments)` on x's device, and the real ones in its dtype."""
    return [_constant(x.dtype, x.device, i, build, *arguments) for i in range(count)]


def upload(array: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    dtype = torch.long if array.dtype.kind == "i" else dtype
    return torch.tensor(array, dtype=dtype, device="cpu").contiguous().to(device)


@assume_constant
def _constant(dtype: torch.dtype, device: torch.device, i: int, build: Build, *arguments: Any) -> Tensor:
    return upload(build(*arguments)[i], dtype, device)
