"""A small store for what an operator derives from its tensors and a size."""

import ctypes
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from fsr_torch.support.compat import assert_on_device, has_values, is_plain, is_recording, is_scripting
from fsr_torch.support.modes import tracing
from fsr_torch.support.streams import is_capturing, stream_of
from fsr_torch.support.tensors import needs_graph

T = TypeVar("T")
_ENTRIES = 12
"""A matrix and a problem for each of six sizes."""
_EDITED = (
    "a tensor of an fsr-torch operator was edited after a CUDA graph had captured what the host derived "
    "from it; call the operator once and capture the graph again"
)


class _Watch:
    """Tells whether a tensor holds the values that a result was built from.

    It compares them, since an edit through `.data` or by a fused optimiser leaves no other trace.
    """

    def __init__(self, source: Tensor) -> None:
        self._is_fixed = _is_fixed(source)
        self._values = source if self._is_fixed else source.detach().clone()

    def is_unchanged(self, now: Tensor) -> bool:
        then = self._values
        if self._is_fixed:
            return now is then
        if (now.device, now.dtype, now.shape) != (then.device, then.dtype, then.shape):
            return False
        if now.is_cpu:
            return not is_recording() and torch.equal(now, then)
        if is_capturing():  # the host cannot look, so each replay does
            assert_on_device((now == then).all(), _EDITED)
            return True
        return torch.equal(now, then)


_Entry = tuple[list[_Watch], Any]


class Cache:
    """Keeps the latest few results for each device. It is not state: copies and pickles start empty.

    Each stream has its own, since another's might be unfinished, or be freed while it reads them.
    """

    def __init__(self) -> None:
        self._streams: dict[tuple[torch.device, Hashable], dict[Hashable, _Entry]] = {}
        self._pinned: dict[int, _Entry] = {}
        self.calls: dict[Hashable, Any] = {}
        """What closed_form/repeat.py keeps for each signature. Like the entries, it is replaced whole."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    @property
    def is_empty(self) -> bool:
        return not self._streams

    def get(
        self,
        x: Tensor,
        key: Hashable,
        build: Callable[[], T],
        sources: Sequence[Tensor] = (),
        costly: bool = False,
    ) -> T:
        """`build()`, reused while x's dtype and device, `key` and the values in `sources` stay the same.

        Comparing values stalls an accelerator. It does so only for a `costly` result, which the host builds,
        and builds any other anew.
        """
        if not costly and not all(source.is_cpu or _is_fixed(source) for source in sources):
            return _built(build)
        place = x.device, stream_of(x)
        key = key, x.dtype, has_values(x), len(sources)
        capturing = is_capturing()
        entry = self._pin(x.device, key) if capturing else self._streams.get(place, {}).get(key)
        if entry is not None and all(map(_Watch.is_unchanged, entry[0], sources)):
            return entry[1]
        value = _built(build)
        # A CUDA graph's tensors hold no values until it is replayed, and TorchScript's sizes are tensors.
        if not capturing and not is_scripting():
            entry = [_Watch(source) for source in sources], value
            self._streams[place] = with_entry(self._streams.pop(place, {}), key, entry, _ENTRIES)
        return value

    def _pin(self, device: torch.device, key: Hashable) -> _Entry | None:
        """The latest entry of any stream, kept for good, since a graph reads it for as long as it lives.

        A capture has a stream of its own, and begins when all others have finished.
        """
        found = [
            kept[key] for place, kept in list(self._streams.items()) if place[0] == device and key in kept
        ]
        return self._pinned.setdefault(id(found[-1]), found[-1]) if found else None

    def derive(
        self,
        x: Tensor,
        key: Hashable,
        build: Callable[[], T],
        sources: Sequence[Tensor] = (),
        costly: bool = False,
    ) -> T:
        """`get` for tensors that autograd or a tracer may have to follow. For those it builds them anew."""
        if tracing() or needs_graph(*sources):
            return build()
        return self.get(x, key, build, sources, costly)


def _built(build: Callable[[], T]) -> T:
    with torch.inference_mode(False), torch.no_grad():  # training may follow a call for inference
        return build()


def with_entry(entries: dict[Hashable, T], key: Hashable, value: T, most: int) -> dict[Hashable, T]:
    """A new dictionary with the latest entries. Since none is ever edited, other threads need no lock."""
    others = [item for item in entries.items() if item[0] != key]
    return dict([*others[1 - most :], (key, value)])


class lazy(Generic[T]):
    """`functools.cached_property` without its lock, which an export cannot trace."""

    def __init__(self, build: Callable[[Any], T]) -> None:
        self._build = build
        self._name = build.__name__
        self.__doc__ = build.__doc__

    def __get__(self, owner: Any, kind: Any = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        value = self._build(owner)
        setattr(owner, self._name, value)
        return value


def sealed(x: Tensor) -> Tensor:
    """Mark a tensor that no user can reach or edit, so that no cache copies it to watch its values."""
    vars(x)["_is_sealed"] = True
    return x


def snapshot(x: Tensor) -> Tensor:
    """x as it is now, whatever is done to it later. Gradients still reach x."""
    return x if getattr(x, "_is_sealed", False) else x.clone()


def _is_fixed(x: Tensor) -> bool:
    return getattr(x, "_is_sealed", False) or not has_values(x)


def watch_in_place(source: Tensor) -> Callable[[Tensor], bool] | None:
    """A fast test of whether this very tensor is unchanged, if it lies in the host's memory."""
    if not source.is_cpu:
        return None
    if not (is_plain(source) and source.is_contiguous()):
        return _Watch(source).is_unchanged
    address = source.data_ptr()
    shape = source.shape
    dtype = source.dtype
    memory = (ctypes.c_char * source.nbytes).from_address(address)
    values = memory.raw

    def is_unchanged(now: Tensor) -> bool:
        in_place = now.data_ptr() == address and now.shape == shape and now.dtype is dtype
        return in_place and now.is_contiguous() and memory.raw == values

    return is_unchanged
