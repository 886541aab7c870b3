"""Choose μ, and estimate the noise, from the observation alone."""

import math

import torch
from torch import Tensor

from fsr_torch._checks import check_images, per_sample, real
from fsr_torch._modes import eager
from fsr_torch._precision import exactly
from fsr_torch._tensors import along, fold, no_autocast, spatial, working
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.core.fourier import power
from fsr_torch.core.matrices.metric import origin
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import (
    check_operator,
    grids,
    interpolate,
    linearize,
    middle_frame,
    packed,
    sharp_shape,
    wraps,
)
from fsr_torch.transforms.base import Transform, check_transform

_LOWEST, _HIGHEST, _STEPS = -12, 8, 20
"""Eigenvalues are pooled between these powers of ten, in this many bins for each."""
_SLACK = 1.05
"""How far above its least the cross-validation score of the chosen μ may be."""


@eager("estimate_mu")
@torch.no_grad()
def estimate_mu(
    y: Tensor, op: Degradation, transform: Transform | None = None, *, noise: float | Tensor | None = None
) -> Tensor:
    """The μ for `solve(y, None, op, mu, transform)`, one for each sample, shaped (B, 1, 1, 1).

    It minimises Mallows's estimate of the error, for noise of standard deviation `noise`. Without that, it
    uses `estimate_noise`, but stays near the minimum of generalised cross-validation. The operator is taken
    to blur alike everywhere.

    Example:
        >>> op = fsr.BlurDownsample(fsr.kernels.gaussian(9, 2.0), 2)
        >>> y = op(torch.rand(1, 1, 128, 128))
        >>> quiet, loud = (fsr.estimate_mu(y + s * torch.randn_like(y), op) for s in (0.001, 0.01))
        >>> bool(quiet < loud)
        True
    """
    check_images("y", y)
    check_operator(op)
    check_transform(transform)
    op, y = middle_frame(op, packed(op, working(y)))
    with no_autocast(y):
        gram, energy, freedom = spectra(y, op, transform)
        # The residual at each frequency is the prior's, times μ / (gram + μ).
        last = (_HIGHEST - _LOWEST) * _STEPS
        values = torch.logspace(_LOWEST, _HIGHEST, last + 1).to(y)
        bins = ((gram.log10() - _LOWEST) * _STEPS).round().nan_to_num().clamp(0, last)
        index = bins.long().expand(y.shape).flatten(1)
        energy, freedom = (
            y.new_zeros(len(y), len(values)).scatter_add_(1, index, part.expand(y.shape).flatten(1))
            for part in (energy, freedom)
        )
        candidates = values[(-8 - _LOWEST) * _STEPS : (2 - _LOWEST) * _STEPS]
        left = candidates / (values[:, None] + candidates)
        residual, freedom = exactly(torch.mm, energy, left.square()), exactly(torch.mm, freedom, left)
        score = residual - 2 * _variance(y, noise) * freedom
        if noise is None:
            # Texture inflates the estimated noise. Cross-validation needs none, and has a veto.
            check = (residual / freedom.square()).nan_to_num(math.inf)
            score = score.masked_fill(check > _SLACK * check.amin(1, keepdim=True), math.inf)
        return candidates[score.nan_to_num(math.inf).argmin(1)].view(-1, *(1,) * (y.ndim - 1))


def _variance(y: Tensor, noise: float | Tensor | None) -> float | Tensor:
    if noise is not None and not isinstance(noise, Tensor):
        return real("noise", noise, least=0) ** 2
    level = estimate_noise(y) if noise is None else per_sample("noise", noise, y)
    return level.square().flatten(1).mean(1, keepdim=True)


def spectra(
    y: Tensor, op: Degradation, transform: Transform | None, residual: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """By frequency: A Ψ Aᵀ, the energy of the prior's residual (or y's), and the share of noise in it."""
    x = y.new_zeros(()).expand(sharp_shape(op, y))
    linear = linearize(op, y, x)
    if x.ndim != y.ndim:
        raise ValueError(
            f"cannot estimate mu for an operator from {tuple(x.shape)} to {tuple(y.shape)}; pass mu"
        )
    dims, low = spatial(y), y.shape[2:]
    impulse = torch.zeros_like(y)
    origin(impulse).fill_(1)
    impulse = impulse.roll([m // 2 for m in low], dims)
    size = tuple(round(grid.samples * grid.scale) for grid in grids(op, y, x.shape[2:]))
    spread = linear.adjoint(impulse)
    if spread.shape[2:] != size:
        spread = fold(spread, size, [0] * len(size))
    response = power(torch.fft.fftn(spread, dim=dims))
    if response.shape[1] != y.shape[1]:
        response = response.sum(1, keepdim=True) / y.shape[1]
    if transform is not None and (penalty := transform._penalty(y, periodic=True)) is not None:
        response = response / penalty.metric(spread, *penalty.tensors).values
    aliased = fold(torch.fft.fftshift(response, dims), low, [-(n // 2) for n in size])
    gram = aliased * (math.prod(low) / math.prod(size))

    left, freedom = y, y.new_ones(())
    if transform is None and residual:  # the prior is made from y, and fits some of its noise
        left = y - linear.apply(interpolate(op, y))
        echo = linear.apply(interpolate(op, impulse)).roll([-(m // 2) for m in low], dims)
        freedom = 1 - torch.fft.fftn(echo, dim=dims).real
    return (
        gram,
        power(torch.fft.fftn(left if wraps(op) else _tapered(left), dim=dims, norm="ortho")),
        freedom,
    )


def _tapered(r: Tensor) -> Tensor:
    """Fade out the borders, whose jumps would pass for detail, and keep the energy of white noise."""
    mean = r.mean(spatial(r), keepdim=True)
    r = r - mean
    for dim, m in enumerate(r.shape[2:], 2 - r.ndim):
        at = (torch.arange(m).to(r) + 0.5) / m
        window = (torch.minimum(at, 1 - at) / 0.125).clamp_max(1).mul(math.pi / 2).sin().square()
        r = r * along(window / window.square().mean().sqrt(), dim)
    return r + mean
