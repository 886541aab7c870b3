"""What a task needs of the process that runs it: the network on its device, and a share of its threads."""

import getpass
import io
import itertools
import multiprocessing
import pickle
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import torch
from filelock import BaseFileLock, FileLock, Timeout
from torch import Tensor, nn

from fsr_torch.support.cache import with_entry
from fsr_torch.support.devices import best_device

_MOST_OPEN = 4
"""So many parcels stay open in a process."""
_THREADS = torch.get_num_threads()
_opened: dict[Any, Any] = {}
_opening = threading.Lock()


class Parcel:
    """Any object with tensors in it, which each process unpacks once, onto its own device."""

    def __init__(self, content: object) -> None:
        self._name = uuid.uuid4().hex
        self._tensors: dict[int, Tensor] = {}
        pickler = _Packer(file := io.BytesIO(), self._tensors)
        pickler.dump(content)
        self._packed = file.getvalue()

    def open(self, device: torch.device) -> Any:
        global _opened
        with _opening:
            if (key := (self._name, device)) not in _opened:
                moved = {number: _moved(tensor, device) for number, tensor in self._tensors.items()}
                _opened = with_entry(
                    _opened, key, _Unpacker(io.BytesIO(self._packed), moved).load(), _MOST_OPEN
                )
            return _opened[key]


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, tensors: dict[int, Tensor]) -> None:
        super().__init__(file)
        self._tensors = tensors
        self._seen: list[Tensor] = []  # so that no id is used twice

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, Tensor):
            return None
        if id(value) not in self._tensors:
            self._seen.append(value)
            copy = value.detach().to("cpu", copy=True)
            self._tensors[id(value)] = nn.Parameter(copy, False) if isinstance(value, nn.Parameter) else copy
        return id(value)


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, tensors: dict[int, Tensor]) -> None:
        super().__init__(file)
        self._tensors = tensors

    def persistent_load(self, number: int) -> Tensor:
        return self._tensors[number]


def _moved(tensor: Tensor, device: torch.device) -> Tensor:
    moved = tensor.to(device)
    return nn.Parameter(moved, False) if isinstance(tensor, nn.Parameter) and moved is not tensor else moved


def own_device(name: str) -> torch.device:
    """Where a process sees several GPUs, the workers of its machine take them in turn."""
    device = torch.device(best_device() if name == "auto" else name)
    if device.type == "cuda" and device.index is None and (worker := _worker()) is not None:
        with _opening:
            number, _ = _place_on_machine(worker.address)
        return torch.device("cuda", number % torch.cuda.device_count())
    return device


@cache
def _place_on_machine(worker: str) -> tuple[int, BaseFileLock]:
    """The first number that no other worker of this user holds, and the lock that holds it while it lives.

    Names and addresses tell nothing of that, and a worker that replaces a dead one should get its GPU.
    """
    folder = Path(tempfile.gettempdir(), f"fsr-torch-workers-{getpass.getuser()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    for number in itertools.count():
        lock = FileLock(folder / f"{number}.lock", blocking=False, thread_local=False)
        with suppress(Timeout):
            lock.acquire()
            break
    return number, lock


@contextmanager
def one_thread_of_many() -> Iterator[None]:
    """Dask runs a task in each of its threads, so torch may start none; unless Dask has none."""
    if threading.current_thread() is threading.main_thread() and multiprocessing.parent_process() is None:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(_THREADS)  # or threads that begin later would inherit it


def _worker() -> Any:
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None
