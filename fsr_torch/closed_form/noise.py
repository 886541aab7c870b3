"""Estimate the noise from the observation alone."""

import math

import torch
from torch import Tensor

from fsr_torch._checks import check_images
from fsr_torch._precision import exactly
from fsr_torch._tensors import no_autocast, working

_BLOCK = 8
_MOST = 1 << 16
"""More blocks than this in a plane add nothing, so they are spaced out."""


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
    y = working(y)
    height, width = (min(n, _BLOCK) for n in y.shape[-2:])
    rank = torch.arange(height, device="cpu")[:, None] / height + torch.arange(width, device="cpu") / width
    high = (rank >= 0.6 * rank.max()).flatten()
    low = ~high & (rank > 0).flatten()
    if height * width == 1:
        return y.new_zeros(len(y), *(1,) * (y.ndim - 1))
    step = max(math.isqrt(y[0, 0].numel() // _MOST), 2)
    blocks = y.unfold(-2, height, step).unfold(-2, width, step).reshape(len(y), -1, height * width)
    basis = torch.kron(_cosines(height), _cosines(width))
    # White noise is independent between frequencies, so choosing by the low ones leaves the high ones fair.
    # Clipped or painted areas have no noise at all, and say nothing about the rest.
    least, most = blocks.amin(2, keepdim=True), blocks.amax(2, keepdim=True)
    blank = (least == most)[..., 0]
    detail = _energy(blocks, basis[low]).masked_fill(blank, math.inf)
    flattest = detail.topk(min(max(detail.shape[1] // 50, 32), detail.shape[1]), largest=False).indices
    energy = _energy(blocks.take_along_dim(flattest[..., None], 1), basis[high]) / int(high.sum())
    variance = energy.masked_fill(blank.gather(1, flattest), math.nan).nanmedian(1).values
    # The median of a mean of n squares falls short of their expectation by this factor.
    variance = variance.nan_to_num() / (1 - 2 / (9 * int(high.sum()))) ** 3
    # Ink on paper, with most samples exactly one or the other, could pass for noise.
    strong = (most - least)[..., 0] > (most.amax(1) - least.amin(1)) / 16
    extremes = ((blocks == least) | (blocks == most)).sum(2, dtype=torch.int16)
    inked = strong & (extremes * 5 >= 2 * max(height * width, 16))
    variance = variance * (inked.sum(1) <= (~inked & ~blank).sum(1))
    return variance.sqrt().view(-1, *(1,) * (y.ndim - 1))


def _energy(blocks: Tensor, waves: Tensor) -> Tensor:
    """Of each block, in those frequencies."""
    with no_autocast(blocks):
        return exactly(torch.matmul, blocks, waves.T.to(blocks.dtype).to(blocks.device)).square_().sum(2)


def _cosines(n: int) -> Tensor:
    k = torch.arange(n, dtype=torch.float64, device="cpu")
    basis = torch.cos(math.pi / n * k[:, None] * (k + 0.5))
    return basis / basis.norm(dim=1, keepdim=True)
