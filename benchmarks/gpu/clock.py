"""Time calls on a device as a loop of them runs: bound by the host or by the device, whichever is slower."""

import math
import os
import statistics
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from unittest import mock

import torch

Call = Callable[[], object]
ON_CUDA = torch.cuda.is_available()
DEVICE = torch.device("cuda" if ON_CUDA else "cpu")
FAST = "Triton" if ON_CUDA else "C++"
"""The back end that the targets are for, or its stand-in in a rehearsal."""
SWITCHES = {FAST: "triton" if ON_CUDA else "1", "portable": "0"}
"""FSR_NATIVE for each of our back ends."""
_LOOP, _LOOPS = 0.02, 5
"""The seconds of one timed loop, and how many loops there are."""


def shrunk(n: int, multiple: int = 1) -> int:
    """A length on a GPU, or an eighth of it in a rehearsal."""
    return n if ON_CUDA else max(n // 8 // multiple, 8) * multiple


@dataclass
class Clock:
    only_warms: bool = False

    def __call__(self, call: Call, switch: str = "0") -> float:
        """The median milliseconds of a call. It is NaN, after the traceback, if the call fails."""
        try:
            with mock.patch.dict(os.environ, FSR_NATIVE=switch):
                _loop(call, 3)
                if self.only_warms:
                    return 1.0
                count = math.ceil(_LOOP / _loop(call, 1))
                return 1e3 * statistics.median(_loop(call, count) for _ in range(_LOOPS))
        except Exception:  # the other rows are still worth having
            traceback.print_exc(limit=-4)
            return math.nan

    def ours(self, call: Call) -> dict[str, float]:
        return {name: self(call, switch) for name, switch in SWITCHES.items()}


def _loop(call: Call, count: int) -> float:
    """Seconds for each call."""
    wait()
    start = time.perf_counter()
    for _ in range(count):
        call()
    wait()
    return (time.perf_counter() - start) / count


def wait() -> None:
    if ON_CUDA:
        torch.cuda.synchronize()
