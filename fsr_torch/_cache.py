"""A small store for what an operator derives from its kernel and a size."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from fsr_torch._compat import edits, has_values, is_recording, is_scripting

T = TypeVar("T")
Watch = Callable[[Tensor], bool]

_ENTRIES = 6


class Cache:
    """Keeps the latest few results for each device. It is not state: copies and pickles start empty."""

    def __init__(self) -> None:
        self._devices: dict[torch.device, dict[Hashable, tuple[list[Watch], Any]]] = {}
        self._pinned: dict[int, object] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    def get(self, x: Tensor, key: Hashable, build: Callable[[], T], sources: Sequence[Tensor] = ()) -> T:
        """`build()`, reused while x's dtype and device, `key` and the values in `sources` stay the same."""
        entries, key = self._devices.get(x.device, {}), (key, x.dtype, has_values(x))
        if key in entries:
            watches, value = entries[key]
            if all(unchanged(source) for unchanged, source in zip(watches, sources, strict=True)):
                if _capturing():  # a CUDA graph reads this memory for as long as it lives
                    self._pinned[id(value)] = value
                return value
        with torch.inference_mode(False), torch.no_grad():  # training may follow a call for inference
            value = build()
        # A CUDA graph's tensors hold no values until it is replayed, and TorchScript's sizes are tensors.
        if _capturing() or is_scripting():
            return value
        kept = [item for item in entries.items() if item[0] != key][1 - _ENTRIES :]
        # Replaced, never edited, so that other threads need no lock.
        self._devices[x.device] = dict([*kept, (key, ([_watch(source) for source in sources], value))])
        return value


def _capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def _watch(source: Tensor) -> Watch:
    """A cheap test that a tensor still holds what `source` holds now. In doubt, it says no."""
    if source.is_cpu and has_values(source):
        values = source.detach().clone()
        return lambda now: (
            now.is_cpu and now.dtype == values.dtype and not is_recording() and torch.equal(now, values)
        )
    # Reading values would stall an accelerator. The version counter sees every edit but those through
    # `.data`, which is how parameters are often edited.
    if isinstance(source, nn.Parameter) or source.requires_grad or (count := edits(source)) is None:
        return lambda now: False
    return lambda now: now is source and edits(now) == count
