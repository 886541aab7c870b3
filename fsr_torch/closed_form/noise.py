"""Estimate the noise from the observation alone."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.support.checks import check_images
from fsr_torch.support.devices import median
from fsr_torch.support.precision import exactly
from fsr_torch.support.tensors import no_autocast, working

_BLOCK = 8
_MOST_BLOCKS = 1 << 16
"""More than this in a plane add nothing, so they are spaced out."""
_HIGH = 0.6
"""A block's frequencies count as high from this share of its highest on."""
_FLAT_ONE_IN, _FEWEST_FLAT = 50, 32
"""One block in so many counts as flat, and at least that many do."""
_STRONG = 1 / 16
"""A block has a strong edge if it spans this share of the picture's range."""
_INKED = 0.4
"""Such a block is ink on paper if this share of its samples is exactly its darkest or its lightest."""


@torch.no_grad()
def estimate_noise(y: Tensor) -> Tensor:
    """The standard deviation of white noise in y, one for each sample, shaped (B, 1, 1, 1).

    It is read from the high frequencies of the 8×8 blocks with the least low-frequency detail, after
    Ponomarenko et al. Texture that covers the whole picture raises it. Crisp text and line art do not.

    Example:
        >>> y = torch.linspace(0, 1, 128).expand(1, 3, 128, 128)
        >>> round(fsr.estimate_noise(y + 0.02 * torch.randn_like(y)).item(), 3)
        0.02
    """
    check_images("y", y)
    return noise_beyond_texture(working(y), 0)


@torch.no_grad()
def noise_beyond_texture(y: Tensor, leak: float) -> Tensor:
    """The same, less that share of what the low frequencies have more than the high, which is texture."""
    height, width = (min(n, _BLOCK) for n in y.shape[-2:])
    if height * width == 1:
        return y.new_zeros(len(y), *(1,) * (y.ndim - 1))
    step = max(math.isqrt(y[0, 0].numel() // _MOST_BLOCKS), 2)
    blocks = y.unfold(-2, height, step).unfold(-2, width, step).reshape(len(y), -1, height * width)
    least, most = blocks.amin(2, keepdim=True), blocks.amax(2, keepdim=True)
    # Clipped or painted areas have no noise at all, and say nothing about the rest.
    blank = (least == most)[..., 0]
    variance = _variance_of_flattest(blocks, blank, *_waves(height, width), leak)
    variance = variance * ~_is_line_art(blocks, least, most, blank)
    return variance.sqrt().view(-1, *(1,) * (y.ndim - 1))


def least_noise(pictures: Sequence[Tensor]) -> Tensor:
    """(B, 1), for pictures with the same noise. Texture only raises an estimate, so the least is the best."""
    return torch.stack([estimate_noise(picture).flatten() for picture in pictures]).amin(0)[:, None]


def _variance_of_flattest(blocks: Tensor, blank: Tensor, low: Tensor, high: Tensor, leak: float) -> Tensor:
    """White noise is independent between frequencies, so a choice by the low ones is fair to the high."""
    detail = _energy(blocks, low).masked_fill(blank, math.inf)
    count = min(max(detail.shape[1] // _FLAT_ONE_IN, _FEWEST_FLAT), detail.shape[1])
    flattest = detail.topk(count, largest=False).indices
    energy = _energy(blocks.take_along_dim(flattest[..., None], 1), high) / len(high)
    typical = median(energy.masked_fill(blank.gather(1, flattest), math.nan), 1)
    # The median of a mean of n squares falls short of their expectation by this factor.
    variance = typical.nan_to_num() / (1 - 2 / (9 * len(high))) ** 3
    if not leak or not len(low):
        return variance
    texture = median(detail.gather(1, flattest), 1).nan_to_num(posinf=0) / len(low) - variance
    return (variance - leak * texture.clamp_min(0)).clamp_min(0)


def _is_line_art(blocks: Tensor, least: Tensor, most: Tensor, blank: Tensor) -> Tensor:
    """Whether most blocks that are not blank are ink on paper, which could pass for noise."""
    strong = (most - least)[..., 0] > (most.amax(1) - least.amin(1)) * _STRONG
    extremes = ((blocks == least) | (blocks == most)).sum(2, dtype=torch.int16)
    inked = strong & (extremes >= math.ceil(_INKED * max(blocks.shape[2], 16) - 1e-9))
    return inked.sum(1) > (~inked & ~blank).sum(1)


def _energy(blocks: Tensor, waves: Tensor) -> Tensor:
    """Of each block, in those frequencies."""
    with no_autocast(blocks):
        return exactly(torch.matmul, blocks, waves.T.to(blocks.dtype).to(blocks.device)).square_().sum(2)


def _waves(height: int, width: int) -> tuple[Tensor, Tensor]:
    """The cosines of a block's low frequencies, without the constant, and those of its high ones."""
    frequency = (
        torch.arange(height, device="cpu")[:, None] / height + torch.arange(width, device="cpu") / width
    )
    high = (frequency >= _HIGH * frequency.max()).flatten()
    basis = block_cosines(height, width)
    return basis[~high & (frequency > 0).flatten()], basis[high]


def block_cosines(height: int, width: int) -> Tensor:
    """The orthonormal cosine transform of a flattened block, in float64 on the CPU."""
    return torch.kron(_cosines(height), _cosines(width))


def _cosines(n: int) -> Tensor:
    k = torch.arange(n, dtype=torch.float64, device="cpu")
    basis = torch.cos(math.pi / n * k[:, None] * (k + 0.5))
    return basis / basis.norm(dim=1, keepdim=True)
