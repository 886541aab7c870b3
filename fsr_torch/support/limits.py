"""The most that a file or an option may ask for. Each is checked before the memory is taken."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

MOST_PAGES = 2_000_000
MOST_FRAMES = 100_000
"""Of an animation."""
MOST_FUSED = 10_000
MOST_LEVELS = 100
"""Of the nesting in metadata."""
MOST_SIGMA = {2: 100, 3: 25}
"""A Gaussian blur's standard deviation in pixels, for pictures and for volumes."""
_MOST_SIDE, _MOST_TAPS = 4096, 1 << 26


class LimitError(ValueError):
    """Input is past a stated limit. Unlike unreadable metadata, it is never passed over."""


def at_most(count: float, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise LimitError(f"got {count:,.10g} {what}, and the limit is {most:,}; {remedy}")


def check_kernel_size(size: Sequence[int]) -> None:
    remedy = "crop the kernel to where it holds light"
    at_most(max(size, default=0), _MOST_SIDE, "taps on a side of the kernel", remedy)
    at_most(math.prod(size), _MOST_TAPS, "taps in the kernel", remedy)


def check_nesting(root: Any, children: Callable[[Any], Iterable[Any]]) -> None:
    """Level by level, since a recursion is what deep nesting breaks."""
    level = [root]
    for _ in range(MOST_LEVELS):
        level = [child for node in level for child in children(node)]
    if level:
        raise too_deep()


def too_deep() -> LimitError:
    return LimitError(f"its metadata is nested more than {MOST_LEVELS} levels deep; save it without that")
