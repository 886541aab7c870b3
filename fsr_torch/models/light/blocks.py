"""Run a local function block by block, so that its temporaries stay in a processor's cache."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

T = TypeVar("T")
_PIXELS = {"cpu": 100_000}
_PIXELS_ELSEWHERE = 1 << 23
"""A block has about so many. On an accelerator that only bounds the memory."""


def by_blocks(function: Callable[..., T], *maps: Any) -> T:
    """Its arguments and its result are nested tensors (B, C, …). A pixel may depend on its neighbours."""
    like: Tensor = tree_leaves(maps)[0]
    count = like.numel() / _PIXELS.get(like.device.type, _PIXELS_ELSEWHERE)
    if count < 2 or torch.is_grad_enabled():
        return function(*maps)
    # Rows stay whole. The axes before them are cut into pieces of about one length.
    lengths = like.shape[2:-1]
    side = (math.prod(lengths) / count) ** (1 / len(lengths))
    first = max(round(lengths[0] / side), 1)
    pieces = [first, math.ceil(count / first)][: len(lengths)]
    whole = None
    for cuts in product(*map(_cuts, lengths, pieces)):
        read, written, kept = ((slice(None), slice(None), *slices) for slices in zip(*cuts, strict=True))
        block = function(*tree_map(lambda part, at=read: part[at], maps))
        if whole is None:
            whole = tree_map(lambda part: part.new_empty(*part.shape[:2], *like.shape[2:]), block)
        for target, part in zip(tree_leaves(whole), tree_leaves(block), strict=True):
            target[written] = part[kept]
    return whole  # type: ignore[return-value]


def _cuts(length: int, pieces: int) -> list[tuple[slice, slice, slice]]:
    """For each piece of an axis: what it reads, what it writes, and where that lies in what it reads."""
    step = math.ceil(length / pieces)
    return [
        (slice(max(at - 1, 0), at + step + 1), slice(at, at + step), slice(min(at, 1), min(at, 1) + step))
        for at in range(0, length, step)
    ]
