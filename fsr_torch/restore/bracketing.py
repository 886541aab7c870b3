"""A picture whose few extreme samples dwarf the rest is restored at two exposures.

Priors expect a photograph's range. The picture as it is serves at its extremes, such as a sun or a cloud. A
copy in which they are clipped, and the rest is stretched, serves everywhere else.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from fsr_torch.models.levels import is_of_eight_bits, photo_range
from fsr_torch.support.tensors import local_max

_BULKS = (0.99, 8), (0.9, 32)
"""That share of the samples is dwarfed if one lies so many times further from the median than they all do."""
_HEADROOM = 3
"""Samples beyond so many times that distance are extreme."""
_DARKEST, _DARK, _DIM = (0.01, 0.1), 1 / 512, 1 / 64
"""The samples between those quantiles are dwarfed too if they span so little of the range. Extreme ones then
begin at the third."""
_LEAST, _MOST = -1, 2
"""Where the copy is clipped, on its own 0–1 scale."""
_SAMPLES = 100_003
"""About so many are looked at. It is a prime, so that they fall into no pattern of the picture's."""


@dataclass(frozen=True)
class Exposure:
    """The clipped copy. Each field is (B, 1, 1, 1)."""

    is_needed: Tensor
    black: Tensor
    span: Tensor

    def of(self, y: Tensor) -> Tensor:
        return ((y - self.black) / self.span).clamp(_LEAST, _MOST)

    def undone(self, x: Tensor) -> Tensor:
        return x * self.span + self.black

    def serves(self, y: Tensor, radius: int) -> Tensor:
        """Where no channel of y has been clipped within so many samples, (B, 1, …)."""
        copy = self.of(y)
        is_clipped = ((copy <= _LEAST) | (copy >= _MOST)).any(1, keepdim=True)
        return ~local_max(is_clipped, radius) & (self.is_needed > 0)


def longer_exposure(y: Tensor) -> Exposure | None:
    """None if no picture of the batch needs one."""
    found = [_exposure(one) for one in y.detach().split(1)]
    if not any(is_needed for is_needed, *_ in found):
        return None
    return Exposure(*y.new_tensor(found).view(len(y), -1, *[1] * (y.ndim - 1)).unbind(1))


def _exposure(y: Tensor) -> tuple[float, float, float]:
    """The fields of `Exposure`, for one picture."""
    least, most = (value.item() for value in torch.aminmax(y))
    values = y.flatten()[:: y.numel() // _SAMPLES + 1].cpu()
    # Eight bits hide nothing below their steps. Filled-in samples lie between those, so most must do.
    telling = values[(values != 0) & (values != 1)]
    if (
        2 * is_of_eight_bits(telling).sum() >= len(telling)
        or (found := _dwarfed(values, least, most)) is None
    ):
        return 0, least, most - least or 1
    centre, distance = found
    return 1, *photo_range(y.where((y - centre).abs() <= distance, centre))


def _dwarfed(values: Tensor, least: float, most: float) -> tuple[float, float] | None:
    """A typical one of the samples that are dwarfed, and how far from it the extreme ones begin."""
    median = values.median().item()
    for share, ratio in _BULKS:
        bulk = _quantile((values - median).abs(), share)
        if 0 < ratio * bulk < max(most - median, median - least):
            return median, _HEADROOM * bulk
    black, dark = (_quantile(values, share) for share in _DARKEST)
    return (dark, _DIM * (most - black)) if 0 < dark - black < _DARK * (most - black) else None


def _quantile(values: Tensor, share: float) -> float:
    return values.kthvalue(max(round(share * len(values)), 1)).values.item()
