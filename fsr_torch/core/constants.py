"""Turn the host's arrays into tensors, in a way that a tracer can follow."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from fsr_torch.core.eigen import resampling_basis
from fsr_torch.core.tables import Array, resampling, waves
from fsr_torch.support.compat import assume_constant, at_fixed_address, has_values, is_exporting, is_scripting
from fsr_torch.support.streams import is_capturing, stream_of

_BUILDERS: dict[str, tuple[Callable[..., Sequence[Array]], int]] = {
    "resampling": (resampling, 2),
    "resampling_basis": (resampling_basis, 2),
    "waves": (waves, 3),
}
"""Each function by a name that a tracer can pass on, and how many arrays it returns."""
_in_graphs: dict[Hashable, "Tables"] = {}
"""Those that a compiled or captured graph reads in place. They are never freed."""


def register(name: str, build: Callable[..., Sequence[Array]], arrays: int) -> None:
    """Make a function known to `constants`. A tracer may take floats for variables, so pass it none."""
    _BUILDERS[name] = build, arrays


def constants(x: Tensor, name: str, *arguments: Any) -> list[Tensor]:
    """That function's arrays on x's device, and the real ones in its dtype."""
    if is_dynamo_compiling() and not is_exporting():
        return list(_for_graph(x.dtype, x.device, name, *arguments).tensors)
    if x.is_cpu or is_exporting() or is_scripting() or not has_values(x):
        return [_constant(x.dtype, x.device, i, name, *arguments) for i in range(_BUILDERS[name][1])]
    key = x.dtype, x.device, name, *arguments
    if is_capturing() or torch.compiler.is_compiling():
        return list(_for_graph(*key).tensors)
    tables = _in_graphs.get(key) or _recent(*key)
    # An upload is complete when it returns, so any stream may read it. This delays its freeing for that one.
    if (stream := stream_of(x)) is not None:
        for table in tables.tensors:
            table.record_stream(stream)  # type: ignore[arg-type]
    return list(tables.tensors)


class Tables:
    """The arrays of one function on one device. Bare, a function could give a compiled graph only one."""

    def __init__(self, dtype: torch.dtype, device: torch.device, name: str, *arguments: Any) -> None:
        with torch.inference_mode(False):  # training may follow
            self.tensors = tuple([upload(array, dtype, device) for array in _BUILDERS[name][0](*arguments)])


_recent = lru_cache(maxsize=64)(Tables)


def upload(array: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    dtype = torch.long if array.dtype.kind == "i" else dtype
    return torch.tensor(array, dtype=dtype, device="cpu").contiguous().to(device)


@assume_constant
def _constant(dtype: torch.dtype, device: torch.device, i: int, name: str, *arguments: Any) -> Tensor:
    return upload(_BUILDERS[name][0](*arguments)[i], dtype, device)


@assume_constant
def _for_graph(*key: Any) -> Tables:
    if key not in _in_graphs:
        _in_graphs[key] = _recent(*key)
        for table in _in_graphs[key].tensors:
            at_fixed_address(table)
    return _in_graphs[key]
