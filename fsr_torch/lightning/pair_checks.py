"""Whether a small picture is where its operator says that it should be."""

import torch
import torch.nn.functional as F
from skimage.registration import phase_cross_correlation
from torch import Tensor

from fsr_torch.operators.base import Degradation
from fsr_torch.support.tensors import spatial

_BORDER = 4
"""Samples of y on each side, where the operator's padding is only a guess."""
_BETTER = 0.5
"""A far shift counts if it leaves less than this share of the squared error."""
_RELATED, _SAME_SHADING = 0.4, 0.015
"""The least correlation of a pair's details, and the most that the shading of a flat pair may differ."""
_RIDGE = 1e-6
"""Of the mean square of each term, so that a flat picture has no shift."""


def inside(y: Tensor, border: int = _BORDER) -> Tensor:
    """Without its border, or without a quarter a side if it is small."""
    return F.pad(y, [-min(border, n // 4) for n in y.shape[:1:-1] for _ in range(2)])


@torch.no_grad()
def shift_of(y: Tensor, x: Tensor, op: Degradation) -> Tensor:
    """How far along each axis the picture in y lies from x, in pixels of x. It refuses unrelated pictures."""
    far = _far_shift(y, x, op)
    x = x.roll(far, spatial(x))
    _check_related(y, op(x))
    return torch.tensor(far) + _near_shift(y, x, op)


def _check_related(y: Tensor, predicted: Tensor) -> None:
    """Noise on a flat picture lowers the correlation too, but leaves the shading alone."""
    found, expected = (inside(_detail(v)).flatten() for v in (y, predicted))
    correlation = F.cosine_similarity(found, expected, 0).item()
    if correlation < _RELATED and inside(_shading(y - predicted)).std() > _SAME_SHADING:
        raise ValueError(
            f"it shows another scene than its large picture: their details correlate by {correlation:.2f}"
        )


def _far_shift(y: Tensor, x: Tensor, op: Degradation) -> list[int]:
    """In pixels of x, to the nearest sample of y."""
    predicted = op(x)
    details = [_detail(v)[0, 0].numpy() + 1e-6 for v in (y, predicted)]  # a flat picture would give 0 / 0
    samples, _, _ = phase_cross_correlation(*details, normalization=None)
    shift = [
        round(n * large / small) for n, large, small in zip(samples, x.shape[2:], y.shape[2:], strict=True)
    ]
    border = _BORDER + int(abs(samples).max())
    after, before = (inside(y - v, border).var() for v in (op(x.roll(shift, spatial(x))), predicted))
    return shift if after < _BETTER * before else [0] * len(shift)


def _detail(y: Tensor) -> Tensor:
    """Its middle frequencies, without a mosaic's pattern or the overall shading."""
    grey = F.pad(y.mean(1, keepdim=True), [1, 0] * (y.ndim - 2), "replicate")
    grey = (F.avg_pool2d if y.ndim == 4 else F.avg_pool3d)(grey, 2, 1)
    return grey - _shading(grey)


def _shading(y: Tensor) -> Tensor:
    """The local mean. A volume's is that within each plane."""
    grey = y.mean(1, keepdim=True)
    return F.avg_pool2d(grey.flatten(0, -3), 9, 1, 4, count_include_pad=False).view_as(grey)


def _near_shift(y: Tensor, x: Tensor, op: Degradation) -> Tensor:
    """By least squares, in the manner of Lucas and Kanade, beside a change of tone and of sharpness."""
    slopes = torch.gradient(-x, dim=spatial(x))
    curvature = sum(torch.gradient(slope, dim=dim)[0] for dim, slope in enumerate(slopes, 2))
    terms = torch.stack([inside(op(v)).flatten() for v in (*slopes, curvature, x, x * 0 + 1)]).double()
    gram = terms @ terms.T / terms.shape[1] + _RIDGE * torch.eye(len(terms))
    return torch.linalg.solve(gram, terms @ inside(y).flatten().double() / terms.shape[1])[
        : len(slopes)
    ].float()
