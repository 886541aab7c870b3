"""Hot, dead and stuck pixels: what stays with the sensor while the scene moves."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch._devices import median
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.operators.channels import phases_as_channels

_FEWEST_FRAMES, _MOST_FRAMES = 3, 15
"""The median of fewer keeps too much of the scene, and more than the second add nothing."""
_SIGNIFICANT = 5.0
"""A defect stands out by this many standard deviations of the noise in that median."""
_SUSPECT, _PLAIN = 1.0, 8.0
"""And by this many times the range of its neighbours. A lens spreads a point too far for the second."""
_MEDIAN_SCATTER = 1.25
"""Of a median of white noise, over that of the mean."""
_IN_A_FRAME, _NEARLY_ALL = 0.25, 0.85
"""It also stands out by that share of the range in that share of the frames."""
_WHOLE_LINE = 0.9
"""A row or column is suspect if this share of it stands out from both its neighbours."""


class Defects(NamedTuple):
    """Masks, (h, w)."""

    suspect: Tensor
    """They are defects if the scene has moved. Otherwise they may be its finest detail."""
    plain: Tensor
    """They are in any case."""


def find_defects(frames: Tensor, known: Tensor, noise: float, period: tuple[int, ...]) -> Defects:
    """In (K, C, h, w) frames, with `known` samples (K, h, w). Only those a `period` apart are compared."""
    none = torch.zeros_like(known[0])
    if len(frames) < _FEWEST_FRAMES or min(frames.shape[2:]) <= 2 * max(period):
        return Defects(none, none)
    stride = -(-len(frames) // _MOST_FRAMES) | 1  # odd, so that both kinds of field are among them
    frames, known = frames[::stride], known[::stride]
    typical = median(frames.where(known[:, None], torch.nan), 0)
    scatter = noise * _MEDIAN_SCATTER / len(frames) ** 0.5
    points, plain = _stand_outs(typical, _SIGNIFICANT * scatter, period)
    # A bright point of the scene may outlast the median, but it is not in one place in nearly every frame.
    stays = _stays(frames, known, points, period)
    return Defects(stays | _lines(typical, scatter, period), stays & plain)


def hot_pixels(dark: Tensor, period: tuple[int, ...]) -> Tensor:
    """(h, w), in a (C, h, w) dark frame. They may be saturated, so subtracting it does not mend them."""
    if min(dark.shape[1:]) <= 2 * max(period):
        return torch.zeros_like(dark[0], dtype=torch.bool)
    noise = estimate_noise(phases_as_channels(dark[None], period)).item()
    return _stand_outs(dark, _SIGNIFICANT * noise + 1e-6 * dark.abs().max().item(), period).suspect


def _stand_outs(picture: Tensor, least: float, period: tuple[int, ...]) -> Defects:
    """The samples of (C, h, w) that lie above or below their neighbours by more than `least`."""
    low, high = _usual_range(list(_neighbours(picture, period).values()))
    excess = torch.maximum(picture - high, low - picture) - least
    return Defects(*[(excess > factor * (high - low)).any(0) for factor in (_SUSPECT, _PLAIN)])


def _stays(frames: Tensor, known: Tensor, points: Tensor, period: tuple[int, ...]) -> Tensor:
    """Those of the points that stand out in nearly every frame that has them."""
    if not points.any():
        return points
    index = points.flatten().nonzero()[:, 0]
    numbers = torch.arange(points.numel(), device=index.device, dtype=torch.int32).view(1, *points.shape)
    around = [neighbour.flatten()[index].long() for neighbour in _neighbours(numbers, period).values()]
    values = frames.flatten(2)
    # Beside a gap, as in a field of interlaced video, the neighbours say nothing.
    known = torch.stack([known.flatten(1)[:, at] for at in (index, *around)]).all(0)
    low, high = _usual_range([values[..., at] for at in around])
    excess = torch.maximum(values[..., index] - high, low - values[..., index])
    hits = ((excess > _IN_A_FRAME * (high - low)).any(1) & known).sum(0)
    stays = (hits >= _NEARLY_ALL * known.sum(0)) & (hits >= _FEWEST_FRAMES)
    return torch.zeros_like(points).flatten().scatter(0, index, stays).view(points.shape)


def _lines(picture: Tensor, least: float, period: tuple[int, ...]) -> Tensor:
    """The rows and columns that lie above both their neighbours, or below, nearly from end to end."""
    near = _neighbours(picture, period)
    found = torch.zeros_like(picture[0], dtype=torch.bool)
    for dim, (before, after) in ((1, (near[1, 0], near[1, 2])), (2, (near[0, 1], near[2, 1]))):
        for beyond in (picture - before.maximum(after), before.minimum(after) - picture):
            lines = ((beyond > least).to(picture.dtype).mean(dim, keepdim=True) > _WHOLE_LINE).any(0)
            # One at the border has a single neighbour, which any slope would set it apart from.
            at = torch.arange(lines.numel(), device=lines.device).view(lines.shape)
            found |= lines & (at >= max(period)) & (at < lines.numel() - max(period))
    return found


def _neighbours(picture: Tensor, period: tuple[int, ...]) -> dict[tuple[int, int], Tensor]:
    """The eight of each sample, by their row and column in a window of 3×3. The borders are mirrors."""
    height, width = picture.shape[1:]
    down, across = period
    for dim, (n, step) in enumerate(zip((height, width), period, strict=True), 1):
        picture = torch.cat(
            [picture.narrow(dim, step, step), picture, picture.narrow(dim, n - 2 * step, step)], dim
        )
    return {
        (i, j): picture[:, i * down : i * down + height, j * across : j * across + width]
        for i, j in product(range(3), repeat=2)
        if (i, j) != (1, 1)
    }


def _usual_range(neighbours: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Without the lowest and the highest, so that a pair of defects is found too."""
    return -_second_largest([-values for values in neighbours]), _second_largest(neighbours)


def _second_largest(planes: list[Tensor]) -> Tensor:
    first, second = planes[0].maximum(planes[1]), planes[0].minimum(planes[1])
    for plane in planes[2:]:
        first, second = first.maximum(plane), second.maximum(first.minimum(plane))
    return second
