"""Interleaved timing, and tables."""

import platform
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

import torch
import typer
from tabulate import tabulate

import fsr_torch as fsr

Device = Annotated[str | None, typer.Option(help="Where to compute; by default CUDA or MPS, where present.")]


def choose_device(name: str | None) -> torch.device:
    present = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    return torch.device(name or present)


def _now() -> float:
    """The time, once an accelerator has finished its queue."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    elif torch.backends.mps.is_available():
        torch.mps.synchronize()
    return time.perf_counter()


def medians(calls: Mapping[str, Callable[[], object]], seconds: float, rounds: int = 7) -> dict[str, float]:
    """Median milliseconds of each call. They take turns, so that a drifting clock speed hits all alike."""
    for call in calls.values():
        call()
    times: dict[str, list[float]] = {name: [] for name in calls}
    end = time.perf_counter() + seconds
    while (rounds := rounds - 1) >= 0 or time.perf_counter() < end:
        for name, call in calls.items():
            start = _now()
            call()
            times[name].append(1e3 * (_now() - start))
    return {name: statistics.median(values) for name, values in times.items()}


@torch.no_grad()
def per_megapixel(
    networks: Mapping[str, Callable[..., object]], scale: int = 4, device: str = "cpu"
) -> dict[str, float]:
    """The seconds that each takes to restore one megapixel."""
    problem = torch.rand(1, 3, 1000 // scale, 1000 // scale, device=device), fsr.Resize(scale), 0.0
    times = medians({name: partial(network, *problem) for name, network in networks.items()}, 5)
    return {name: milliseconds / 1e3 for name, milliseconds in times.items()}


class Stopwatch:
    def __init__(self) -> None:
        self._start = time.perf_counter()

    @contextmanager
    def paused(self) -> Iterator[float]:
        """Gives the seconds so far."""
        now = time.perf_counter()
        try:
            yield now - self._start
        finally:
            self._start += time.perf_counter() - now


def machine(device: torch.device | None = None) -> str:
    where = f"{torch.get_num_threads()} threads, {platform.machine()} CPU"
    if device is not None and device.type != "cpu":
        where = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    return f"torch {torch.__version__}, {where}"


def use_device(name: str | None) -> None:
    """Make every new tensor there, and say so."""
    device = choose_device(name)
    if device.type != "cpu":  # a default device adds Python time to every call
        torch.set_default_device(device)
    if device.type == "cuda":
        torch.cuda.set_device(device.index or 0)
    print(machine(device))


def show(title: str, rows: Sequence[Mapping[str, Any]], digits: str = ".1f") -> str:
    text = f"\n## {title}\n\n{tabulate(rows, 'keys', 'github', floatfmt=digits)}\n"
    print(text, end="", flush=True)
    return text
