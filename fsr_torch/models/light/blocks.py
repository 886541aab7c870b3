"""Run a stage block by block, so that its temporaries stay in a processor's cache."""

import math
from collections import deque
from collections.abc import Callable
from itertools import product

import torch

from fsr_torch.models.light.canvas import Start
from fsr_torch.models.light.stage import Estimate

_PIXELS = {"cpu": 70_000}
_PIXELS_ELSEWHERE = 1 << 23
"""A block has about so many. On an accelerator that only bounds the memory."""

Window = tuple[slice, ...]


def by_blocks(stage: Callable[[Estimate, Start], Estimate], x: Estimate, start: Start) -> Estimate:
    """A pixel of the result depends on its neighbours alone. Without gradients, x is overwritten."""
    count = x.light.numel() / _PIXELS.get(x.light.device.type, _PIXELS_ELSEWHERE)
    if count < 2 or torch.is_grad_enabled():
        return stage(x, start)
    # Rows stay whole. The axes before them are cut into pieces of about one length.
    lengths = x.light.shape[2:-1]
    side = (math.prod(lengths) / count) ** (1 / len(lengths))
    first = max(round(lengths[0] / side), 1)
    cuts = list(map(_cuts, lengths, (first, math.ceil(count / first))))

    def write(written: Window, kept: Window, block: Estimate) -> None:
        for whole, part in zip(x[:-1], block[:-1], strict=True):
            whole[written] = part[kept]

    # New pages would take as long as the stage, so a result waits until its neighbours have read x.
    waiting: deque[tuple[Window, Window, Estimate]] = deque()
    patience = len(cuts[1]) + 1 if cuts[1:] else 1
    for pieces in product(*cuts):
        read, written, kept = ((slice(None), slice(None), *at) for at in zip(*pieces, strict=True))
        waiting.append((written, kept, stage(x.within(read), Start(*(part[read] for part in start)))))
        if len(waiting) > patience:
            write(*waiting.popleft())
    for result in waiting:
        write(*result)
    return x._replace(steps=[])


def _cuts(length: int, pieces: int) -> list[tuple[slice, slice, slice]]:
    """For each piece of an axis: what it reads, what it writes, and where that lies in what it reads."""
    step = math.ceil(length / pieces)
    return [
        (slice(max(at - 1, 0), at + step + 1), slice(at, at + step), slice(min(at, 1), min(at, 1) + step))
        for at in range(0, length, step)
    ]
