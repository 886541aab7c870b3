"""Small tools for planes and for fields of places. Planes are (…, h, w), and places (2, h, w)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch import kernels
from fsr_torch.closed_form.missing import filled
from fsr_torch.core.matrices.sampling import Sampling
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.support.cache import Cache, sealed

_PAD = 4
"""`Sampling` keeps away from the border, so planes are extended by this much before they are read."""
_REACH = 2.5
"""A Gaussian is cut off at this many standard deviations."""
_NEAR = 0.7
"""The standard deviation, in samples, of the mean that fills a small gap."""

_gaussians = Cache()


def smooth(planes: Tensor, sigma: float) -> Tensor:
    """By a Gaussian, with mirrored borders."""
    x = planes.reshape(1, -1, *planes.shape[-2:])
    size = 2 * math.ceil(_REACH * sigma) + 1

    def blur() -> BlurDownsample:
        kernel = kernels.gaussian(size, sigma, dtype=x.dtype, device=x.device)
        return BlurDownsample(sealed(kernel), 1, "reflect")

    return _gaussians.get(x, sigma, blur)(x).view(planes.shape)


def mean_of_known(planes: Tensor, weights: Tensor, sigma: float) -> Tensor:
    """`smooth`, over the samples that have a weight."""
    return smooth(planes * weights, sigma) / smooth(weights, sigma).clamp_min(1e-12)


def fill_gaps(planes: Tensor, known: Tensor) -> Tensor:
    """(C, h, w), with the samples that are not `known`, (C|1, h, w), taken from those around them."""
    if known.all():
        return planes
    weights = known.to(planes.dtype)
    near = smooth(weights, _NEAR) > 0.01
    planes = planes.where(known, mean_of_known(planes.where(known, 0), weights, _NEAR))
    return planes if near.all() else filled(planes[None], (near | known)[None])[0]


def shrink(planes: Tensor, most: int) -> Tensor:
    """(C, h, w), averaged in the smallest blocks that leave about `most` samples or fewer in a plane."""
    side = min(math.ceil(math.sqrt(planes[0].numel() / most)), *planes.shape[1:])
    return planes if side == 1 else F.avg_pool2d(planes, side)


def places(plane: Tensor) -> Tensor:
    """Each sample's own row and column."""
    lines = [torch.arange(n, dtype=plane.dtype, device=plane.device) for n in plane.shape[-2:]]
    return torch.stack(torch.meshgrid(lines, indexing="ij"))


def spline_smoothed(planes: Tensor) -> Tensor:
    """(C, h, w), as a `Reader` gives them at their own places."""
    return Reader(planes)(places(planes))


def deposited(values: Tensor, at: Tensor) -> Tensor:
    """(K, h, w) values at their places (2, K, h, w), summed on one grid of (h, w)."""
    sampling = Sampling(at + _PAD, tuple(n + 2 * _PAD for n in values.shape[1:]))
    return sampling.spread((values * sampling.inside)[None])[0, _PAD:-_PAD, _PAD:-_PAD]


class Reader:
    """Reads (C, h, w) planes at any places. Like `Sampling`, it smooths a little, even at their own."""

    def __init__(self, planes: Tensor) -> None:
        self._size = planes.shape[1:]
        self._padded = F.pad(planes[None], [_PAD] * 4, "replicate")[0]

    def __call__(self, at: Tensor) -> Tensor:
        return self._sampling(at).read(self._padded)

    def with_slopes(self, at: Tensor) -> tuple[Tensor, Tensor]:
        return self._sampling(at).read_with_slopes(self._padded)

    def covers(self, at: Tensor, margin: float = 0) -> Tensor:
        """Which places lie at least that far within the planes."""
        rows, columns = ((p >= margin) & (p <= n - 1 - margin) for p, n in zip(at, self._size, strict=True))
        return rows & columns

    def _sampling(self, at: Tensor) -> Sampling:
        return Sampling(at + _PAD, self._padded.shape[1:])
