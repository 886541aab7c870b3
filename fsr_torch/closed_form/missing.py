"""Samples that have no confidence."""

import torch
from torch import Tensor

from fsr_torch.support.checks import check_device
from fsr_torch.support.devices import doubled, pad
from fsr_torch.support.tensors import fit, spatial

_COARSER = 0.1
"""What each level of the pyramid counts beside the finer one, so that the nearest samples decide."""


def checked(confidence: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """y without the NaN of missing samples, and the confidence in y's shape and dtype."""
    if isinstance(confidence, Tensor) and confidence.is_complex():
        raise TypeError(f"confidence must be real, got {confidence.dtype}; it weighs the squared modulus")
    if not isinstance(confidence, Tensor):
        raise TypeError(
            f"confidence must be a real tensor or a mask, got {confidence!r:.40}; use torch.as_tensor"
        )
    if confidence.ndim > 0 or not confidence.is_cpu:
        check_device("confidence", confidence, "y", y)
    if confidence.ndim > y.ndim or any(
        n != 1 and n != m for n, m in zip(confidence.shape[::-1], y.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"confidence must broadcast to y's shape {tuple(y.shape)}, got {tuple(confidence.shape)}; "
            "give it an axis of length 1 wherever it is the same"
        )
    confidence = confidence.to(y)
    void = (confidence == 0) & ~y.isfinite()
    return y.masked_fill(void, 0), torch.where(void, 0, confidence)


def filled(y: Tensor, confidence: Tensor | None) -> Tensor:
    """y, with each missing sample taken from those around it."""
    if confidence is None:
        return y
    known = confidence > 0
    both = torch.cat([y.masked_fill(~known, 0), known.expand_as(y).to(y.dtype)], 1)
    total, weight = spread(both).chunk(2, 1)
    return torch.where(known, y, total / weight.clamp_min(1e-30))


def spread(x: Tensor) -> Tensor:
    """A blur whose tails reach across the whole picture, from a pyramid."""
    size = x.shape[2:]
    if all(n == 1 for n in size):
        return x
    half = x
    for dim, n in enumerate(size, 2):
        half = pad(half, [0, 0] * (x.ndim - 1 - dim) + [0, n % 2]).unflatten(dim, (-1, 2)).mean(dim + 1)
    wide = spread(half)
    for dim in spatial(x):
        wide = doubled(wide, dim)
    return x.add(fit(wide, size), alpha=_COARSER)
