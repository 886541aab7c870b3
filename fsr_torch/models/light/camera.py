"""A camera's gain, offset and read noise, estimated from one picture or stack and its blur."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.support.tensors import Size, fold

_BLOCKS = {2: (8, 8), 3: (4, 4, 4)}
_MOST_BLOCKS = 1 << 14
_NOISE_SHARE = 0.2
"""So many of a block's patterns, those which the blur passes least, are taken to hold only noise."""
_DARKEST = 0.002
"""The quantile of the blocks' levels that stands for the offset."""
_ROUNDS, _OUTLIER = 8, 4
"""How often the fit is reweighted, and the most times its expected variance that a block counts with."""


class Camera(NamedTuple):
    """A sample's variance is gain · (level − offset) + read_noise², all in the units of y.

    No picture can tell an even glow from an offset, so the darkest level is the offset, and the shot noise
    of its light is part of the read noise.
    """

    gain: Tensor
    offset: Tensor
    read_noise: Tensor

    def variance(self, level: Tensor) -> Tensor:
        """It never falls below that of a fraction of a photon."""
        shot = self.gain * (level - self.offset).clamp_min(0)
        return shot + self.read_noise.square() + (self.gain / 2).square()


@torch.no_grad()
def estimate_camera(y: Tensor, known: Tensor, kernel: Tensor, scales: Size) -> Camera:
    """For planes y, (B, 1, …), whose `known` samples count, and their kernels. Each field is (B, 1, 1, …)."""
    found = []
    for plane, is_known, blur in zip(y[:, 0], known[:, 0], kernel[:, 0], strict=True):
        levels, squares = block_noise(plane, is_known, blur, scales)
        found.append(_fitted(levels, squares.mean(1)) if len(levels) else (0.0, plane.min().item(), 0.0))
    return Camera(*y.new_tensor(found).view(len(y), 3, *[1] * (y.ndim - 1)).unbind(1))


def block_noise(plane: Tensor, known: Tensor, kernel: Tensor, scales: Size) -> tuple[Tensor, Tensor]:
    """For many small blocks, in float64 on the CPU: the level, (N,), and squares whose mean is the variance.

    The squares, (N, patterns), begin with the pattern that the blur passes least.
    """
    shape = [min(side, n) for side, n in zip(_BLOCKS[plane.ndim], plane.shape, strict=True)]
    blocks = _blocks(plane.detach(), shape)[_blocks(known, shape).all(1)].cpu().double()
    # A blank block is saturated or painted, and says nothing of the noise.
    blocks = blocks[blocks.amax(1) > blocks.amin(1)]
    patterns = _least_passed(kernel.detach().cpu().double(), scales, shape)
    return blocks @ patterns.square().mean(1), ((blocks - blocks.mean(1, keepdim=True)) @ patterns).square()


def _blocks(plane: Tensor, shape: list[int]) -> Tensor:
    """(N, samples of a block), from all over the plane."""
    step = max(math.ceil((plane.numel() / _MOST_BLOCKS) ** (1 / plane.ndim)), 2)
    for dim, side in enumerate(shape):
        plane = plane.unfold(dim, side, step)
    return plane.reshape(-1, math.prod(shape))


def _least_passed(kernel: Tensor, scales: Size, shape: list[int]) -> Tensor:
    """As columns: the eigenvectors of A Aᵀ, within one block, that have the smallest eigenvalues."""
    size = [k + n * scale for k, n, scale in zip(kernel.shape, shape, scales, strict=True)]
    spectrum = torch.fft.rfftn(fold(kernel, size, [0] * kernel.ndim))
    autocorrelation = torch.fft.irfftn(spectrum.abs().square(), size)
    steps = [torch.arange(n, device="cpu") * scale for n, scale in zip(shape, scales, strict=True)]
    places = torch.cartesian_prod(*steps).T
    gram = autocorrelation[*(places[:, :, None] - places[:, None])]
    # Scenes are smooth, which decides among the patterns that the blur passes alike.
    nearness = (-(places[:, :, None] - places[:, None]).abs().sum(0) / max(scales)).double().exp()
    vectors = torch.linalg.eigh(gram / gram.max() + 1e-6 * nearness + 1).eigenvectors
    return vectors[:, : math.ceil(_NOISE_SHARE * len(gram))]


def _fitted(levels: Tensor, variances: Tensor) -> tuple[float, float, float]:
    """The fields of `Camera`, by least squares in which each block counts relative to its variance."""
    offset = levels.quantile(_DARKEST)
    light = (levels - offset).clamp_min(0)
    least = 1e-3 * variances.median() + 1e-30
    dark = variances.median()
    gain = dark / (light.mean() + 1e-30)
    for _ in range(_ROUNDS):
        expected = dark + gain * light + least
        weights = (least / expected).square()
        weights = weights / weights.sum()
        seen = variances.minimum(_OUTLIER * expected)
        mean_light, mean_variance = weights @ light, weights @ seen
        spread = weights * (light - mean_light)
        slope = spread @ seen / (spread @ light + 1e-30)
        gain = slope.clamp_min(0).minimum(mean_variance / (mean_light + 1e-30))
        dark = (mean_variance - gain * mean_light).clamp_min(0)
    return gain.item(), offset.item(), dark.sqrt().item()
