"""All that a network is told about a problem. It never sees the kernel."""

import math

import torch
from torch import Tensor, nn

ROUNDING = 1 / 255 / 12**0.5
"""The standard deviation that rounding to 8 bits adds."""


def describe(variance: Tensor, scale: float, colour: bool) -> Tensor:
    """(B, 3) numbers of order 1: the noise, the scale, and whether the pictures are RGB."""
    noise = (variance.flatten().log() + 10) / 3
    # The reciprocal stays bounded at scales beyond those trained on.
    return torch.stack(
        [noise, torch.full_like(noise, 4 / scale - 1.5), torch.full_like(noise, float(not colour))], 1
    )


def variance_in(conditions: Tensor) -> Tensor:
    """The variance of the noise beyond rounding that `describe` was given, (B,)."""
    return ((3 * conditions[:, 0] - 10).exp() - ROUNDING**2).clamp_min(0)


def embedding(outputs: int, hidden: int = 32) -> nn.Module:
    """A small perceptron on those numbers, whose outputs start near 0."""
    last = nn.Linear(hidden, outputs)
    if not last.weight.is_meta:  # there, as when weights are loaded, it would import the compiler
        nn.init.normal_(last.weight, std=0.01 / math.sqrt(hidden))
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(3, hidden), nn.SiLU(), last)
