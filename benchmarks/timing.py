"""Interleaved timing, and tables."""

import platform
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from tabulate import tabulate


def medians(calls: Mapping[str, Callable[[], object]], seconds: float, rounds: int = 7) -> dict[str, float]:
    """Median milliseconds of each call. They take turns, so that a drifting clock speed hits all alike."""
    for call in calls.values():
        call()
    times: dict[str, list[float]] = {name: [] for name in calls}
    end = time.perf_counter() + seconds
    while (rounds := rounds - 1) >= 0 or time.perf_counter() < end:
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name].append(1e3 * (time.perf_counter() - start))
    return {name: statistics.median(values) for name, values in times.items()}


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


def machine() -> str:
    return f"torch {torch.__version__}, {torch.get_num_threads()} threads, {platform.machine()} CPU"


def show(title: str, rows: Sequence[Mapping[str, Any]], digits: str = ".1f") -> str:
    text = f"\n## {title}\n\n{tabulate(rows, 'keys', 'github', floatfmt=digits)}\n"
    print(text, end="", flush=True)
    return text
