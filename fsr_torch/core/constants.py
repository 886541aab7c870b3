"""Turn the host's arrays into tensors, in a way that an export can follow."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch.core.eigen import resampling_basis
from fsr_torch.core.tables import Array, resampling, waves
from fsr_torch.support.compat import assume_constant

_BUILDERS: dict[str, tuple[Callable[..., Sequence[Array]], int]] = {
    "resampling": (resampling, 2),
    "resampling_basis": (resampling_basis, 2),
    "waves": (waves, 3),
}
"""Each function by a name that a tracer can pass on, and how many arrays it returns."""


def constants(x: Tensor, name: str, *arguments: Any) -> list[Tensor]:
    """That function's arrays on x's device, and the real ones in its dtype."""
    return [_constant(x.dtype, x.device, i, name, *arguments) for i in range(_BUILDERS[name][1])]


def upload(array: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    dtype = torch.long if array.dtype.kind == "i" else dtype
    return torch.tensor(array, dtype=dtype, device="cpu").contiguous().to(device)


@assume_constant
def _constant(dtype: torch.dtype, device: torch.device, i: int, name: str, *arguments: Any) -> Tensor:
    return upload(_BUILDERS[name][0](*arguments)[i], dtype, device)
