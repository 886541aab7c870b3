"""Which solver serves a matrix, a penalty and a confidence."""

from functools import partial

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch.core.matrices.blur import Matrix
from fsr_torch.core.matrices.metric import Differences, Metric
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.core.solvers.dual import Dual, Unwrapped
from fsr_torch.core.solvers.formula import Solver, closed_form
from fsr_torch.core.solvers.primal import Primal
from fsr_torch.core.solvers.spectral import Spectral


def choose_solver(a: Matrix, metric: Metric | None, confidence: Tensor | None, x: Tensor) -> Solver:
    """For pictures like x."""
    if confidence is not None:
        weighted = Weighted(a, confidence)
        return weighted.scaled(choose_solver(weighted, metric, None, x))
    if (own := a.own_solver(metric)) is not None:
        return own
    if metric is None:
        return Primal(a, None, x) if a.tall and not a.gram.exact else partial(closed_form, a)
    if metric.periodic and a.periodic is not None:
        return Spectral(*a.periodic, metric)
    if a.stacked or (
        a.mixes_channels and not _acts_like_a_blur(a.unweighted if isinstance(a, Weighted) else a, x)
    ):
        return Primal(a, metric, x)
    if a.wraps and not metric.periodic:
        return Unwrapped(choose_solver(a, Differences(True, metric.shift).metric(x), None, x))
    return Dual(a, metric, x)


def _acts_like_a_blur(a: Matrix, x: Tensor) -> bool:
    """Whether A maps each plane to one of its own that is no larger, and masks no sample."""
    image = a.products.apply(x.new_ones(x.shape))
    if image.ndim != x.ndim or image.shape[:2] != x.shape[:2] or not has_values(x):
        return False
    if any(m > n for m, n in zip(image.shape, x.shape, strict=True)) or not image.all():
        return False
    # Such a map commutes with scaling the channels, and powers of two scale without rounding.
    v = torch.arange(x.numel(), device=x.device).to(x).square().sin().view(x.shape)
    weights = 2.0 ** (torch.arange(x.shape[1], device=x.device).to(x) % 16).view(-1, *(1,) * (x.ndim - 2))
    return torch.equal(a.products.apply(v * weights), a.products.apply(v) * weights)
