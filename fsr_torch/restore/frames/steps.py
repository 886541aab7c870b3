"""Gauss–Newton steps on a frame's motion.

Each takes the frame's residual against some picture, (…, h, w), and that picture's slopes at the frame's
samples, (2, …, h, w). It returns the move that explains the residual best.
"""

import torch
from torch import Tensor

from fsr_torch.restore.frames.fields import smooth

_ROBUST_WINDOW = 2.0
"""In samples: the neighbourhood whose misfit weighs a sample down."""


def least_squares(columns: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """The n factors of (n, …) `columns` whose sum is nearest to `target`. Those that it leaves open are 0."""
    rows = torch.cat([columns, target[None]]).mul(weights.sqrt()).flatten(1).cpu().double()
    normal = rows[:-1] @ rows.T
    diagonal = normal.diagonal()
    ridge = (1e-7 * diagonal + 1e-12 * diagonal.max() + 1e-30).diag()
    return torch.linalg.solve(normal[:, :-1] + ridge, normal[:, -1]).to(target.dtype).to(target.device)


def robust_weights(residual: Tensor) -> Tensor:
    """Less for areas that fit worse than most: they hold aliasing, or something that moves."""
    local = smooth(residual.square(), _ROBUST_WINDOW)
    return (local + local.flatten()[::7].median() + 1e-7).reciprocal()


def whole_step(residual: Tensor, slopes: Tensor, weights: Tensor, terms: Tensor, others: Tensor) -> Tensor:
    """One motion for a frame, as factors (2, n) of the fields `terms`, (n, h, w).

    The fields `others` may explain the residual too, as an exposure does.
    """
    columns = torch.cat([(slopes[:, None] * terms).flatten(0, 1), others])
    return least_squares(columns, residual, weights)[: 2 * len(terms)].view(2, -1)


def local_step(
    residual: Tensor, slopes: Tensor, weights: Tensor, window: float, ridge: Tensor
) -> tuple[Tensor, Tensor]:
    """Each sample's move by its neighbourhood, after Lucas and Kanade; and the energy that this explains."""
    down, across = slopes * weights
    terms = torch.stack(
        [down * slopes[0], down * slopes[1], across * slopes[1], down * residual, across * residual]
    )
    a, b, c, u, v = smooth(terms, window)
    a, c = a + ridge, c + ridge
    step = torch.stack([c * u - b * v, a * v - b * u]) / (a * c - b * b)
    return step, step[0] * u + step[1] * v
