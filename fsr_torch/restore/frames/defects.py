"""Hot, dead and stuck pixels: what stays with the sensor while the scene moves."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.operators.channels import phases_as_channels
from fsr_torch.support.devices import median

_FEWEST_FRAMES, _MOST_FRAMES = 3, 15
"""The median of fewer keeps too much of the scene, and more than the second add nothing."""
_SIGNIFICANT = 5.0
"""A defect stands out by this many standard deviations of the noise in that median."""
_VISIBLE = 0.04
"""And by this share of the picture's contrast, since compression hides the noise."""
_SUSPECT, _PLAIN = 1.0, 8.0
"""And by this many times the range of its neighbours. A lens spreads a point too far for the second."""
_MEDIAN_SCATTER = 1.25
"""Of a median of white noise, over that of the mean."""
_IN_A_FRAME, _NEARLY_ALL = 0.25, 0.85
"""It also stands out by that share of the range in that share of the frames."""
_STIRRED = 0.2
"""Where the scene moves, the neighbours change from frame to frame by at least this share of their range."""
_GLANCE = 1 << 14
"""The contrast is judged from about this many samples."""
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
    points, plain = _stand_outs(typical, max(_SIGNIFICANT * scatter, _VISIBLE * _contrast(typical)), period)
    # A bright point of the scene may outlast the median, but it is not in one place in nearly every frame.
    stays, stirred = _over_time(frames, known, points, period)
    return Defects(stays & (stirred | plain) | _lines(typical, scatter, period), stays & plain)


def hot_pixels(dark: Tensor, period: tuple[int, ...]) -> Tensor:
    """(h, w), in a (C, h, w) dark frame. They may be saturated, so subtracting it does not mend them."""
    if min(dark.shape[1:]) <= 2 * max(period):
        return torch.zeros_like(dark[0], dtype=torch.bool)
    noise = estimate_noise(phases_as_channels(dark[None], period)).item()
    return _stand_outs(dark, _SIGNIFICANT * noise + 1e-6 * dark.abs().max().item(), period).suspect


def _contrast(picture: Tensor) -> float:
    """The range of its values, without the darkest and the brightest hundredth."""
    values = picture.flatten()[:: picture.numel() // _GLANCE | 1].cpu()
    return (values.nanquantile(0.99) - values.nanquantile(0.01)).nan_to_num().item()


def _stand_outs(picture: Tensor, least: float, period: tuple[int, ...]) -> Defects:
    """The samples of (C, h, w) that lie above or below their neighbours by more than `least`."""
    low, high = _usual_range(list(_neighbours(picture, period).values()))
    excess = torch.maximum(picture - high, low - picture) - least
    spread = (high - low).amax(0)  # a clipped channel is flat even within texture
    return Defects(*[(excess > factor * spread).any(0) for factor in (_SUSPECT, _PLAIN)])


def _over_time(
    frames: Tensor, known: Tensor, points: Tensor, period: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Those of the points that stand out in nearly every frame, and those around which the scene moves."""
    if not points.any():
        return points, points
    index = points.flatten().nonzero()[:, 0]
    numbers = torch.arange(points.numel(), device=index.device, dtype=torch.int32).view(1, *points.shape)
    around = [neighbour.flatten()[index].long() for neighbour in _neighbours(numbers, period).values()]
    values = frames.flatten(2)
    # Beside a gap, as in a field of interlaced video, the neighbours say nothing.
    known = torch.stack([known.flatten(1)[:, at] for at in (index, *around)]).all(0)
    neighbours = torch.stack([values[..., at] for at in around])
    low, high = _usual_range(list(neighbours))
    excess = torch.maximum(values[..., index] - high, low - values[..., index])
    hits = ((excess > _IN_A_FRAME * (high - low)).any(1) & known).sum(0)
    stays = (hits >= _NEARLY_ALL * known.sum(0)) & (hits >= _FEWEST_FRAMES)

    typical = median(neighbours.where(known[:, None], torch.nan), 1, keepdim=True)
    surplus = (neighbours - typical).abs().mean((0, 2)) - _STIRRED * (high - low).mean(1)
    stirred = surplus.where(known, 0).sum(0) >= 0

    def mask(chosen: Tensor) -> Tensor:
        return torch.zeros_like(points).flatten().scatter(0, index, chosen).view(points.shape)

    return mask(stays), mask(stirred)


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
