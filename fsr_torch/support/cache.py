"""A small store for what an operator derives from its tensors and a size."""

import ctypes
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from fsr_torch.support.compat import edits, has_values, is_recording, is_scripting, viewed
from fsr_torch.support.modes import tracing
from fsr_torch.support.tensors import needs_graph

T = TypeVar("T")
Watch = Callable[[Tensor], bool]
"""Says whether a tensor still holds the values that a result was built from. In doubt, it says no."""
_ENTRIES = 12
"""A matrix and a problem for each of six sizes."""


class Cache:
    """Keeps the latest few results for each device. It is not state: copies and pickles start empty."""

    def __init__(self) -> None:
        self._devices: dict[torch.device, dict[Hashable, tuple[list[Watch], Any]]] = {}
        self._pinned: dict[int, object] = {}
        self.calls: dict[Hashable, Any] = {}
        """What closed_form/repeat.py keeps for each signature. Like the entries, it is replaced whole."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    @property
    def is_empty(self) -> bool:
        return not self._devices

    def get(
        self,
        x: Tensor,
        key: Hashable,
        build: Callable[[], T],
        sources: Sequence[Tensor] = (),
        costly: bool = False,
    ) -> T:
        """`build()`, reused while x's dtype and device, `key` and the values in `sources` stay the same.

        A `costly` result is one that the host builds. To keep it, an accelerator is made to wait for a
        comparison of values where nothing cheaper can vouch for them.
        """
        entries = self._devices.get(x.device, {})
        key = key, x.dtype, has_values(x), len(sources)
        if key in entries:
            watches, value = entries[key]
            if all(unchanged(source) for unchanged, source in zip(watches, sources, strict=True)):
                if is_capturing():  # a CUDA graph reads this memory for as long as it lives
                    self._pinned[id(value)] = value
                return value
        with torch.inference_mode(False), torch.no_grad():  # training may follow a call for inference
            value = build()
        # A CUDA graph's tensors hold no values until it is replayed, and TorchScript's sizes are tensors.
        if is_capturing() or is_scripting():
            return value
        watches = [watch(source, costly) for source in sources]
        self._devices[x.device] = with_entry(self._devices.get(x.device, {}), key, (watches, value), _ENTRIES)
        return value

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


def is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def watch(source: Tensor, costly: bool) -> Watch:
    """A watch of the values that the tensor holds now. `costly` is as in `Cache.get`."""
    if getattr(source, "_is_sealed", False) or not has_values(source):
        return _by_version(source)
    if source.is_cpu:
        equal = _by_value(source)
        return lambda now: not is_recording() and equal(now)
    # Reading values stalls an accelerator. The version counter sees every edit but those through `.data`,
    # which is how parameters are often edited.
    if not costly:
        return _never if isinstance(viewed(source), nn.Parameter) else _by_version(source)
    unedited = _by_version(source)
    equal = _by_value(source)
    return lambda now: unedited(now) or equal(now)


def _by_value(source: Tensor) -> Watch:
    values = source.detach().clone()
    return lambda now: now.device == values.device and now.dtype == values.dtype and torch.equal(now, values)


def by_bytes(source: Tensor) -> Watch | None:
    """A faster watch of this very tensor, if it is contiguous in the host's memory."""
    if not (type(source) in (Tensor, nn.Parameter) and source.is_cpu and source.is_contiguous()):
        return None
    address = source.data_ptr()
    shape = source.shape
    dtype = source.dtype
    memory = (ctypes.c_char * source.nbytes).from_address(address)
    values = memory.raw

    def is_unchanged(now: Tensor) -> bool:
        in_place = now.data_ptr() == address and now.shape == shape and now.dtype is dtype
        return in_place and now.is_contiguous() and memory.raw == values

    return is_unchanged


def _by_version(source: Tensor) -> Watch:
    """Whether it is the same view of the same tensor, which nobody learns or has edited."""

    def place(x: Tensor) -> tuple[object, ...]:
        return x.shape, x.stride(), x.storage_offset(), edits(x), x.requires_grad

    if source.requires_grad or edits(source) is None:
        return _never
    whole, then = viewed(source), place(source)
    return lambda now: viewed(now) is whole and place(now) == then


def _never(now: Tensor) -> bool:
    return False
