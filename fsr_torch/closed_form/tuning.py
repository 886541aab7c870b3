"""Choose μ from the observation alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.closed_form.functional import solve_for
from fsr_torch.closed_form.noise import least_noise
from fsr_torch.closed_form.objective import working_dtype
from fsr_torch.closed_form.observation import Observation, dtype_of, observe
from fsr_torch.closed_form.spectra import spectra
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import check_observation, is_simple, middle_frame, packed, pictures
from fsr_torch.operators.penalty import check_transform, has_spectrum
from fsr_torch.support.checks import per_sample, real
from fsr_torch.support.modes import eager
from fsr_torch.support.precision import exactly
from fsr_torch.support.tensors import first_tensor, no_autocast, probe, stand_in

_LEAST_MU, _MOST_MU = -8, 2
"""The candidates lie between these powers of ten."""
_LOWEST, _HIGHEST, _BINS = -12, 8, 20
"""Eigenvalues are pooled between these powers of ten, in this many bins for each."""
_TRIALS, _PATIENCE = 4, 3
"""Trial solves for each power of ten, and how many may fail to improve before the search ends."""
_TRIAL_LIMITS = Limits(200, 1e-5, warn=False)
_SLACK = 1.05
"""How far above its least the cross-validation score of the chosen μ may be."""
_CAUTION = 8
"""The share by which the noise's variance is raised, times the root of the number of samples."""


class _Fits(NamedTuple):
    """How the solve fits y, for each sample and each candidate μ."""

    candidates: Tensor
    residual: Tensor
    """‖y − A x‖²"""
    freedom: Tensor
    """The trace of the map from y to y − A x: how many samples of noise it leaves."""


@eager("estimate_mu")
@torch.no_grad()
def estimate_mu(
    y: Tensor | Sequence[Tensor],
    op: Degradation,
    transform: Degradation | None = None,
    *,
    noise: float | Tensor | None = None,
) -> Tensor:
    """The μ for `solve(y, None, op, mu, transform)`, one for each sample, shaped (B, 1, 1, 1).

    It minimises Mallows's estimate of the error, for noise of standard deviation `noise`. Without that, it
    uses `estimate_noise`, but stays near the minimum of generalised cross-validation. Where y is a picture of
    x's channels, the operator is taken to blur alike everywhere. Otherwise it takes some tens of solves.

    Example:
        >>> op = fsr.BlurDownsample(fsr.kernels.gaussian(9, 2.0), 2)
        >>> y = op(torch.rand(1, 1, 128, 128))
        >>> quiet, loud = (fsr.estimate_mu(y + s * torch.randn_like(y), op) for s in (0.001, 0.01))
        >>> bool(quiet < loud)
        True
    """
    check_observation(op, y)
    check_transform(transform)
    with no_autocast(first_tensor(y)):
        observed = observe(y, op, None, working_dtype(dtype_of(y), first_tensor(y), op, None))
        shape = observed.shape
        variance = _variance(observed, noise, stand_in(shape, observed.y))
        if _is_like_a_blur(observed) and has_spectrum(transform):
            frame_op, frame = middle_frame(op, observed.given)
            fits = _from_spectra(frame, frame_op, transform)
        else:
            fits = _from_trials(observed, transform, variance)

        # With few samples, the least score is often that of a μ which fits the noise by chance.
        caution = _CAUTION / observed.y[0].numel() ** 0.5
        score = fits.residual - 2 * (1 + caution) * variance * fits.freedom
        if noise is None:
            # Texture inflates the estimated noise. Cross-validation needs none, and has a veto.
            check = _cross_validation(fits.residual, fits.freedom)
            score = score.masked_fill(check > (_SLACK + caution) * check.amin(1, keepdim=True), math.inf)
            # Photon noise is read too low, in the dark. Cross-validation then asks for more, and is right.
            score = score.masked_fill(
                fits.candidates < fits.candidates[check.argmin(1, keepdim=True)], math.inf
            )
        return fits.candidates[score.nan_to_num(math.inf).argmin(1)].view(-1, *(1,) * (len(shape) - 1))


def _is_like_a_blur(observed: Observation) -> bool:
    picture = middle_frame(observed.op, observed.given)[1]
    shape = observed.shape
    if not is_simple(observed.op) or picture.ndim != len(shape) or picture.shape[1] != shape[1]:
        return False
    return all(m <= n for m, n in zip(picture.shape, shape, strict=True))


def _variance(observed: Observation, noise: float | Tensor | None, x: Tensor) -> float | Tensor:
    """A number, or (B|1, 1)."""
    if noise is not None and not isinstance(noise, Tensor):
        return real("noise", noise, least=0) ** 2
    level = (
        least_noise(pictures(observed.op, observed.given)) if noise is None else per_sample("noise", noise, x)
    )
    return level.square().flatten(1).mean(1, keepdim=True)


def _cross_validation(residual: Tensor, freedom: Tensor) -> Tensor:
    return (residual / freedom.square()).nan_to_num(math.inf)


def _from_spectra(y: Tensor, op: Degradation, transform: Degradation | None) -> _Fits:
    """The residual at each frequency is the prior's, times μ / (gram + μ). So no solve is needed."""
    gram, energy, freedom = spectra(y, op, transform)
    last = (_HIGHEST - _LOWEST) * _BINS
    values = torch.logspace(_LOWEST, _HIGHEST, last + 1).to(y)
    bins = ((gram.log10() - _LOWEST) * _BINS).round().nan_to_num().clamp(0, last)
    index = bins.long().expand(y.shape).flatten(1)

    def pooled(part: Tensor) -> Tensor:
        return y.new_zeros(len(y), len(values)).scatter_add_(1, index, part.expand(y.shape).flatten(1))

    candidates = values[(_LEAST_MU - _LOWEST) * _BINS : (_MOST_MU - _LOWEST) * _BINS]
    left = candidates / (values[:, None] + candidates)
    residual = exactly(torch.mm, pooled(energy), left.square())
    return _Fits(candidates, residual, exactly(torch.mm, pooled(freedom), left))


def _from_trials(observed: Observation, transform: Degradation | None, variance: float | Tensor) -> _Fits:
    """Solve for y, and for white noise to estimate the trace.

    Small μ are slow, so it goes down only so far.
    """
    white = observed.with_samples(probe(observed.y.shape, observed.y))

    def misfit(trial: Observation, mu: float) -> Tensor:
        x = solve_for(trial, None, mu, transform, _TRIAL_LIMITS)
        return (trial.y - packed(trial.op, trial.op(x))).flatten(1)

    candidates, residuals, freedoms = [], [], []
    for step in range(_MOST_MU * _TRIALS, _LEAST_MU * _TRIALS - 1, -1):
        candidates.append(10 ** (step / _TRIALS))
        residuals.append(misfit(observed, candidates[-1]).square().sum(1))
        noise = white.y.flatten(1)
        freedoms.append((noise * misfit(white, candidates[-1])).sum(1) / noise.square().mean(1))
        residual, freedom = torch.stack(residuals, 1), torch.stack(freedoms, 1)
        best = torch.stack([residual - 2 * variance * freedom, _cross_validation(residual, freedom)]).argmin(
            2
        )
        if best.max() < len(candidates) - _PATIENCE and candidates[-1] < 1:
            break
    return _Fits(observed.y.new_tensor(candidates), residual, freedom)
