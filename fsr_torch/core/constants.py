"""Turn the host's arrays into tensors, in a way that a tracer can follow."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from fsr_torch.core.eigen import resampling_basis
from fsr_torch.core.tables import Array, resampling, waves
from fsr_torch.support.compat import assume_constant, at_fixed_address, edits, is_exporting

_BUILDERS: dict[str, tuple[Callable[..., Sequence[Array]], int]] = {
    "resampling": (resampling, 2),
    "resampling_basis": (resampling_basis, 2),
    "waves": (waves, 3),
}
"""Each function by a name that a tracer can pass on, and how many arrays it returns."""
_in_graphs: WeakValueDictionary[Hashable, "Held"] = WeakValueDictionary()


def register(name: str, build: Callable[..., Sequence[Array]], arrays: int) -> None:
    """Make a function known to `constants`. A tracer may take floats for variables, so pass it none."""
    _BUILDERS[name] = build, arrays


def constants(x: Tensor, name: str, *arguments: Any) -> list[Tensor]:
    """That function's arrays on x's device, and the real ones in its dtype."""
    if is_dynamo_compiling() and not is_exporting():
        return list(_held(x.dtype, x.device, name, *arguments).tensors)
    return [_constant(x.dtype, x.device, i, name, *arguments) for i in range(_BUILDERS[name][1])]


class Held:
    """Tensors that a compiled graph reads in place. Bare, a function could give it only one."""

    def __init__(self, tensors: Sequence[Tensor], source: Tensor | None) -> None:
        self.tensors = tuple([at_fixed_address(tensor) for tensor in tensors])
        self._source = source  # so that its id stays its own


def held(key: Hashable, build: Callable[[], Sequence[Tensor]], source: Tensor | None = None) -> Held:
    """For a function that the compiler takes for constant. A network's stages share the result."""
    key = key, None if source is None else (id(source), edits(source))
    if (found := _in_graphs.get(key)) is None:
        with torch.inference_mode(False):
            found = _in_graphs[key] = Held(build(), source)
    return found


def upload(array: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
    dtype = torch.long if array.dtype.kind == "i" else dtype
    return torch.tensor(array, dtype=dtype, device="cpu").contiguous().to(device)


@assume_constant
def _constant(dtype: torch.dtype, device: torch.device, i: int, name: str, *arguments: Any) -> Tensor:
    return upload(_BUILDERS[name][0](*arguments)[i], dtype, device)


@assume_constant
def _held(dtype: torch.dtype, device: torch.device, name: str, *arguments: Any) -> Held:
    def build() -> list[Tensor]:
        return [upload(array, dtype, device) for array in _BUILDERS[name][0](*arguments)]

    return held((dtype, device, name, arguments), build)
