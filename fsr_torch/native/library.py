"""Call the C++ library on tensors."""

import ctypes
import os
import struct
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fsr_torch.native.loading import load, torchs_launcher
from fsr_torch.support.tensors import Size

_DTYPES = torch.float32, torch.int64
_NO_MEMORY = "the native kernel ran out of memory"
_pack_addresses = struct.Struct("4P").pack
_pack_float = struct.Struct("f").pack
_environment: Any = getattr(os.environ, "_data", os.environ)
_SWITCH = "FSR_NATIVE" if _environment is os.environ else os.environ.encodekey("FSR_NATIVE")
_forked = False


def library() -> ctypes.CDLL | None:
    """FSR_NATIVE may be 0 for none, or name a lesser build than the best, or the path of another."""
    return load("" if switch() is None else os.environ["FSR_NATIVE"]).library


def trouble() -> str:
    """Why there is no library, and the remedy. Empty if there is one, or if FSR_NATIVE asks for none."""
    return load(os.environ.get("FSR_NATIVE", "")).trouble


def describe() -> str:
    """Which form the CPU runs, and why."""
    if (found := library()) is None:
        return f"portable, since {trouble() or 'FSR_NATIVE is 0'}"
    threads = "" if torchs_launcher() else ", with threads of its own"
    return f"native ({Path(found._name).stem.removeprefix('_')}){threads}"


def switch() -> object:
    """FSR_NATIVE's raw value. If it has none, `os.environ.get` takes the time to raise and catch an error."""
    return _environment.get(_SWITCH)


def call(function: Callable[..., int], shape: Size, *arguments: object) -> None:
    """Call it with the threads, `shape` as a struct, and tensors as pointers. This releases the GIL."""
    _held, pointers = _as_pointers(arguments)
    if function(_team(torch.get_num_threads()), _struct(shape), *pointers):
        raise MemoryError(_NO_MEMORY)


def call_solve(
    function: Callable[..., int], shape: Size, arguments: Sequence[object], pictures: Sequence[Tensor | None]
) -> None:
    """`call` for a whole solve, whose last argument holds the addresses of its y, prior, w and x."""
    _held, pointers = _as_pointers(pictures)
    addresses = [0 if pointer is None else pointer.value for pointer in pointers]
    call(function, shape, *arguments, _pack_addresses(*addresses))


def bind_solve(
    function: Callable[..., int], shape: Size, plans: Sequence["NativePlan"]
) -> Callable[[Tensor, Tensor, float], Tensor | None]:
    """`call_solve` with all but y, the prior and μ fixed. It gives None for pictures that need a copy."""
    fixed = _struct(shape), *plans

    def solve(y: Tensor, prior: Tensor, mu: float) -> Tensor | None:
        in_order = y.is_contiguous() and prior.is_contiguous() and not y.is_neg() and not prior.is_neg()
        if not (in_order and (of_y := y.data_ptr()) and (of_prior := prior.data_ptr())):
            return None
        x = torch.empty_like(prior)
        addresses = _pack_addresses(of_y, of_prior, 0, x.data_ptr())
        if function(_team(torch.get_num_threads()), *fixed, _pack_float(mu), addresses):
            raise MemoryError(_NO_MEMORY)
        return x

    return solve


def _as_pointers(arguments: Sequence[object]) -> tuple[list[Tensor], list[Any]]:
    """Contiguous tensors, which must outlive the call; and the arguments with pointers to those."""
    held, pointers = [], []
    for argument in arguments:
        if isinstance(argument, Tensor):
            x = argument
            if x.is_neg() or not x.is_contiguous():
                x = x.resolve_neg().contiguous()
            if x.dtype not in _DTYPES or not (x.is_cpu and (address := x.data_ptr())):
                raise TypeError(f"the native kernel cannot read this {type(x).__name__}; set FSR_NATIVE=0")
            held.append(x)
            argument = ctypes.c_void_p(address)
        pointers.append(argument)
    return held, pointers


class NativePlan:
    """What a C++ `function` has prepared for many calls. Pass it to `call` as it is."""

    def __init__(self, library: ctypes.CDLL, function: Any, shape: Size, *tensors: Tensor) -> None:
        self._as_parameter_ = handle = ctypes.c_void_p()
        self._free = library.fsr_free
        _held, pointers = _as_pointers(tensors)
        if function(_team(torch.get_num_threads()), _struct(shape), *pointers, ctypes.byref(handle)):
            raise MemoryError(_NO_MEMORY)

    def __del__(self) -> None:
        self._free(self._as_parameter_)


def check_shape(x: Tensor, shape: Size) -> None:
    if x.shape != shape:
        raise ValueError(f"expected a tensor of shape {tuple(shape)}, got {tuple(x.shape)}")


@lru_cache(maxsize=256)
def _struct(numbers: Size) -> bytes:
    return struct.pack(f"{len(numbers)}q", *numbers)


@cache
def _team(threads: int) -> bytes:
    """Where torch lends no threads, the library has a pool of its own."""
    loaded: Any = library()
    launcher = torchs_launcher() or (loaded and ctypes.cast(loaded.fsr_launch, ctypes.c_void_p).value)
    return struct.pack("Pq", launcher or 0, threads if launcher and not _forked else 1)


def _note_fork() -> None:
    """A forked process lacks the pool's threads, and would wait for them for ever."""
    global _forked
    _forked = True
    _team.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
