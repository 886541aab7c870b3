"""The observations of several operators as one tensor, which is all that the solvers take."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.support.tensors import Size


def packed_shape(shapes: Sequence[Size], joint: bool) -> Size:
    """(B, 1, 1, N) if the channels are `joint`, else (B, C, 1, N), with as many axes as the parts."""
    batch, channels, *size = shapes[0]
    planes = 1 if joint else channels
    length = sum([math.prod(shape[1:]) for shape in shapes]) // planes
    return batch, planes, *[1] * (len(size) - 1), length


def pack(parts: Sequence[Tensor], joint: bool) -> Tensor:
    shape = packed_shape([tuple(part.shape) for part in parts], joint)
    return torch.cat([part.reshape(*shape[:-1], -1) for part in parts], -1)


def unpack(y: Tensor, shapes: Sequence[Size]) -> list[Tensor]:
    """The parts of those shapes, whose batch is y's."""
    lengths = [math.prod(shape[1:]) // y.shape[1] for shape in shapes]
    parts = y.flatten(2).split(lengths, 2)
    return [part.reshape(-1, *shape[1:]) for part, shape in zip(parts, shapes, strict=True)]
