"""Small matrices at each frequency, for a μ that differs between the channels that they join.

Such a matrix is the sum of a share from each channel, weighted by that channel's ratio. The host makes the
shares once, and the device sums and solves them for each μ.
"""

import torch
from torch import Tensor

from fsr_torch.core.host import solve_definite
from fsr_torch.core.phases import adjoint
from fsr_torch.core.solvers.base import Request


def shares_of(first: Tensor, second: Tensor, channels: int) -> Tensor:
    """(B, 1, F, C, k, k): the terms of firstᴴ second that come from each channel's rows."""
    return adjoint(first.unflatten(3, (channels, -1))) @ second.unflatten(3, (channels, -1))


def weighted_sum(shares: Tensor, weights: Tensor) -> Tensor:
    """Of the shares on the device, (B, 1, C, k, k, F), with weights (B, C, 1, 1)."""
    terms = zip(shares.unbind(2), weights[:, :, None].split(1, 1), strict=True)
    first, *rest = (share * weight for share, weight in terms)
    return sum(rest, first)


def solve_sum(diagonal: Tensor, matrices: Tensor, v: Tensor) -> Tensor:
    """(diagonal + matrices)⁻¹ v.

    Cholesky's method does not mind an uneven diagonal, so only ratios cost digits.
    """
    matrices = matrices.movedim(-1, 2) + torch.diag_embed(diagonal.mT)
    return solve_definite(matrices, v.mT.unsqueeze(-1)).squeeze(-1).mT


def weights_of(request: Request) -> tuple[Tensor, Tensor | None]:
    """μ and the ratios, with the four axes of vectors even for volumes."""
    mu, ratios = request.mu, request.ratios
    return mu.view(*mu.shape[:2], 1, 1), None if ratios is None else ratios.view(*ratios.shape[:2], 1, 1)


def scale_channels(vectors: Tensor, factors: Tensor | None) -> Tensor:
    """Multiply each channel's part of joint vectors by its factor."""
    if factors is None:
        return vectors
    by_channel = vectors.reshape(len(vectors), factors.shape[1], -1, vectors.shape[3])
    return (by_channel * factors).view(vectors.shape)
