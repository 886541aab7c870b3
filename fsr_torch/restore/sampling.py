"""A bounded sample of an array, by which all of it is judged."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from fsr_torch.support.tensors import Size

Piece = tuple[Tensor, Tensor | None]
"""Samples (1, C, …) without gaps, and their confidence."""
Read = Callable[[Sequence[int], Sequence[slice]], Piece]
"""Takes a plane's indices on the outer axes, and a window of it."""

_SIDES = {2: 256, 3: 48}
"""Of a window in a picture, and in a volume."""
_WINDOWS = 16
_MOST_TRIED = 256
"""Where most windows hold no data, the search ends after so many, if it has found any."""
_GOLDEN = (5**0.5 - 1) / 2


def sample_of(read: Read, planes: Size, size: Size) -> Piece:
    """Small planes whole, and otherwise windows from all over them, one below the other."""
    side = _SIDES[len(size)]
    budget = _WINDOWS * side ** len(size)
    shape = size if math.prod(size) <= budget else tuple(min(side, n) for n in size)
    wanted = max(min(budget // math.prod(shape), _WINDOWS), 1)
    pieces: list[Piece] = []
    for tried, (plane, window) in enumerate(_places(planes, size, shape)):
        y, confidence = read(plane, window)
        if confidence is None or confidence.any():
            pieces.append((y, confidence))
        if len(pieces) == wanted or (pieces and tried >= _MOST_TRIED):
            break
    ys, confidences = zip(*(pieces or [(y, confidence)]), strict=True)
    if all(confidence is None for confidence in confidences):
        return _joined(ys), None
    return _joined(ys), _joined(
        [torch.ones_like(y) if c is None else c for y, c in zip(ys, confidences, strict=True)]
    )


def _places(planes: Size, size: Size, shape: Size) -> Iterator[tuple[list[int], list[slice]]]:
    """Every window once, in an order that spreads the first ones evenly."""
    counts = [*planes, *(math.ceil(n / side) for n, side in zip(size, shape, strict=True))]
    total = math.prod(counts)
    step = next(n for n in range(max(round(_GOLDEN * total), 1), 2 * total + 1) if math.gcd(n, total) == 1)
    for i in range(total):
        index = [int(n) for n in np.unravel_index((total // 2 + i * step) % total, counts)]
        starts = (
            min(k * side, n - side) for k, side, n in zip(index[len(planes) :], shape, size, strict=True)
        )
        yield (
            index[: len(planes)],
            [slice(start, start + side) for start, side in zip(starts, shape, strict=True)],
        )


def _joined(pieces: Sequence[Tensor]) -> Tensor:
    """Square if they can be, since the blur is judged on square crops."""
    columns = math.isqrt(len(pieces))
    columns = columns if columns**2 == len(pieces) else 1
    return torch.cat(
        [torch.cat(list(pieces[i : i + columns]), -1) for i in range(0, len(pieces), columns)], -2
    )
