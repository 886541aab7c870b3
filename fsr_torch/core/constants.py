"""Turn the host's arrays into tensors, in a way that a tracer can follow."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import SimpleNamespace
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
_in_graphs = SimpleNamespace()
"""The tables that a compiled or captured graph reads in place, by their `_name`. They are never freed."""


def register(name: str, build: Callable[..., Sequence[Array]], arrays: int) -> None:
    """Make a function known to `constants`. A tracer may take floats for variables, so pass it none."""
    _BUILDERS[name] = build, arrays


def constants(x: Tensor, name: str, *arguments: Any) -> list[Tensor]:
    """That function's arrays on x's device, and the real ones in its dtype."""
    key = x.dtype, x.device, name, *arguments
    if is_dynamo_compiling() and not is_exporting():
        return list(getattr(_in_graphs, _keep_for_graphs(*key)))
    if x.is_cpu or is_exporting() or is_scripting() or not has_values(x):
        return [_constant(x.dtype, x.device, i, name, *arguments) for i in range(_BUILDERS[name][1])]
    if is_capturing() or torch.compiler.is_compiling():
        return list(getattr(_in_graphs, _keep_for_graphs(*key)))
    tables = _recent(*key)
    # An upload is complete when it returns, so any stream may read it. This delays its freeing for that one.
    if (stream := stream_of(x)) is not None:
        for table in tables:
            table.record_stream(stream)  # type: ignore[arg-type]
    return list(tables)


def upload(array: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    dtype = torch.long if array.dtype.kind == "i" else dtype
    return torch.tensor(array, dtype=dtype, device="cpu").contiguous().to(device)


@assume_constant
def _constant(dtype: torch.dtype, device: torch.device, i: int, name: str, *arguments: Any) -> Tensor:
    return upload(_BUILDERS[name][0](*arguments)[i], dtype, device)


@lru_cache(maxsize=64)
def _recent(dtype: torch.dtype, device: torch.device, name: str, *arguments: Any) -> tuple[Tensor, ...]:
    if (kept := getattr(_in_graphs, _name(dtype, device, name, *arguments), None)) is not None:
        return kept
    with torch.inference_mode(False):  # training may follow
        return tuple([upload(array, dtype, device) for array in _BUILDERS[name][0](*arguments)])


@assume_constant
def _keep_for_graphs(*key: Any) -> str:
    """Returns the tables' name. The compiler takes them for a graph's inputs once it looks that up."""
    for table in vars(_in_graphs).setdefault(_name(*key), _recent(*key)):
        at_fixed_address(table)
    return _name(*key)


def _name(*key: Any) -> str:
    return re.sub(r"\W", "_", repr(key).replace("-", "minus"))
