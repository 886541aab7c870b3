"""A small store for what an operator derives from its kernel and a size."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")

_ENTRIES = 6


class Cache:
    """Keeps the latest few results. It is not state: copies and pickles start empty."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Callable[[Tensor], bool] | None, Any]] = {}
        self._pinned: dict[int, object] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    def get(self, key: Hashable, build: Callable[[], T], source: Tensor | None = None) -> T:
        """Return `build()`, reused for as long as `key` and the values in `source` stay the same."""
        if key in (entries := self._entries):
            unchanged, value = entries[key]
            if source is None or (unchanged is not None and unchanged(source)):
                if _capturing():  # a CUDA graph reads this memory for as long as it lives
                    self._pinned[id(value)] = value
                return value
        with torch.inference_mode(False), torch.no_grad():  # training may follow a call for inference
            value = build()
        if _capturing():  # it holds no values until the graph is replayed
            return value
        kept = [item for item in entries.items() if item[0] != key][1 - _ENTRIES :]
        # Replaced, never edited, so that other threads need no lock.
        self._entries = dict([*kept, (key, (None if source is None else _watch(source), value))])
        return value


def _capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def _watch(source: Tensor) -> Callable[[Tensor], bool] | None:
    """A test that a tensor still holds what `source` holds now, or None if there is no cheap one."""
    if source.is_cpu:
        values = source.detach().clone()
        return lambda now: now.is_cpu and now.dtype == values.dtype and torch.equal(now, values)
    # Reading values would stall an accelerator. The version counter sees every edit but those through
    # `.data`, which is how parameters are often edited, and inference tensors have no counter.
    if isinstance(source, nn.Parameter) or source.requires_grad or source.is_inference():
        return None
    version = source._version
    return lambda now: now is source and now._version == version
