"""Stars, beads and filaments: a little light on a smooth, dark background.

The tuning judges a picture by its average, and here the few bright samples rule that. They call for so sharp
a filter that it fills the background with noise and ringing. But no part of the scene is darker than the
background.
"""

import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import interpolate, sharp_shape
from fsr_torch.splitting.loop import admm
from fsr_torch.splitting.regularizers import Regularizer
from fsr_torch.support.tensors import along, local_max, middle, spatial

# benchmarks/scenes.py shows what these do. A level is in standard deviations of the noise.
_MOST, _FEWEST = 1 << 15, 1000
"""Samples of a plane that the fit looks at, and that it needs to tell that there is no background."""
_ROUNDS, _ON_IT, _ABOVE_IT = 6, 2.5, 4
"""How often the fit is repeated, the levels within which it takes a sample, and those that mark light."""
_SIGMAS_IN_A_MEDIAN = 1.4826
_LIT, _DARKEST, _BRIGHT = 3, -7, 30
"""Levels: where light begins, below which no sample may lie, and which the peak must pass."""
_FLAT, _ROUGH = 2, 5
"""Levels of scatter about the fit: of a background that is flat, and of one that is none."""
_FLAT_OF_PEAK, _ROUGH_OF_PEAK = 2e-4, 2e-3
"""The same as shares of the peak, for a picture without noise."""
_LEAST_SHARE = 0.4
"""Of the samples that lie on the background."""
_SPARSE_ROUNDS = (0.1, 20, False), (0.01, 40, False), (0.001, 60, False), (0.003, 40, True)
"""Each has a μ in units of A's gain, its iterations, and whether light gathers in the brightest pixel."""
_QUIETING_MUS, _QUIETING_ITERATIONS = (0.03, 0.003, 0.0005), 30
"""The same for `remove_ringing`."""
_PRIOR_ERROR, _TOO_BRIGHT, _EXCESS_ERROR = 0.05, 1.5, 0.5
"""A prior errs by the first share of the light nearby, and by the third of what exceeds the second."""
_DEEPEST_DIP = -5
"""The level below which its result is cut."""
_QUIET_MU = 0.03
"""In units of A's gain."""
_PROBE_SIDE = 48


@dataclass(frozen=True)
class Background:
    values: Tensor
    """In y's shape."""
    noise: Tensor
    """The scatter about it, (B, C, 1, 1)."""


@torch.no_grad()
def background_for(y: Tensor, known: Tensor | None, needed: bool) -> Background | None:
    """None if y is no light on a background, unless one is `needed`."""
    background = fit_background(y, known)
    noise = estimate_noise(y)
    if _is_light_on(background, y, noise):
        return background
    if not needed:
        return None
    dims = spatial(y)
    above = y - background.values
    is_rough = (background.noise > _ROUGH * noise + _ROUGH_OF_PEAK * above.max()).any()
    if y[0, 0].numel() >= _FEWEST and is_rough:
        warnings.warn(
            "the method 'sparse' is for points on a smooth background, and this picture has none; "
            "leave the method out",
            stacklevel=2,
        )
    elif (above.amin(dims, keepdim=True) >= _DARKEST * background.noise).all():
        return background
    return Background(y.amin(dims, keepdim=True).expand_as(y), noise.minimum(background.noise))


def fit_background(y: Tensor, known: Tensor | None) -> Background:
    """A quadratic surface through each plane's commonest level, fitted without what stands out from it."""
    ramps = [
        along(torch.linspace(-1, 1, n, dtype=y.dtype, device=y.device), d)
        for d, n in enumerate(y.shape[2:], 2 - y.ndim)
    ]
    powers = [p for p in product(range(3), repeat=len(ramps)) if sum(p) <= 2]
    step = max(round((y[0, 0].numel() / _MOST) ** (1 / len(ramps))), 1)
    few: Any = (..., *[slice(None, None, step)] * len(ramps))

    def term(p: tuple[int, ...]) -> Tensor:
        first, *rest = (ramp**n for ramp, n in zip(ramps, p, strict=True))
        return torch.ones_like(y[0, 0]) * first * rest[0] * (rest[1] if rest[1:] else 1)

    basis = torch.stack([term(p)[few].flatten() for p in powers], 1).cpu().double()
    data = (y if known is None else y.where(known, torch.nan))[few].flatten(2).cpu().double()
    level = data.nanmedian(2, keepdim=True).values.nan_to_num()
    data = data - level
    fit = torch.zeros_like(data)
    for _ in range(_ROUNDS):
        # From the dark side alone, which holds none of the scene.
        below = (fit - data).where(data <= fit, torch.nan)
        noise = _SIGMAS_IN_A_MEDIAN * below.nanmedian(2, keepdim=True).values.nan_to_num()
        kept = (data - fit).abs() <= _ON_IT * noise
        # The rims of lights are faint, so they would pass for sky.
        rims = local_max((data - fit > _ABOVE_IT * noise).view(y[few].shape), 2)
        apart = kept & ~rims.flatten(2)
        kept = torch.where(4 * apart.sum(2, keepdim=True) > kept.sum(2, keepdim=True), apart, kept)
        normal = (basis.T * kept[:, :, None]) @ basis + 1e-6 * torch.eye(len(powers), device="cpu")
        weights = torch.linalg.solve(normal, data.where(kept, 0) @ basis)
        fit = weights @ basis.T
    level, noise, *parts = (
        v.to(y.dtype).to(y.device).view(*y.shape[:2], *[1] * len(ramps))
        for v in (level, noise, *weights.unbind(2))
    )
    return Background(sum((w * term(p) for w, p in zip(parts, powers, strict=True)), level), noise)


def _is_light_on(background: Background, y: Tensor, noise: Tensor) -> bool:
    """Whether the background is flat to within y's noise, with bright things above it and nothing below."""
    above = y.detach() - background.values
    dims = spatial(y)
    peak = above.max()
    scatter = background.noise.maximum(noise).clamp_min(_FLAT_OF_PEAK * peak)
    is_flat = background.noise <= _FLAT * noise + _FLAT_OF_PEAK * peak
    nothing_below = above.amin(dims, keepdim=True) >= _DARKEST * scatter
    share = (above.abs() <= _LIT * scatter).to(y.dtype).mean(dims, keepdim=True)
    return bool((is_flat & nothing_below & (share > _LEAST_SHARE)).all() & (peak > _BRIGHT * scatter.max()))


class _Light(Regularizer):
    """slope·x + pull·(x − centre)²/2 for x ≥ 0. It keeps its last prox, which meets that bound."""

    _relaxation, _reduction = 1.8, 0.01

    def __init__(self, slope: Tensor, pull: Tensor, centre: Tensor) -> None:
        super().__init__()
        self._push = pull * centre - slope
        self._pull = pull

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        self.last = (torch.addcmul(v, step, self._push) / (1 + step * self._pull)).clamp_min(0)
        return self.last


def sparse(y: Tensor, op: Degradation, confidence: Tensor | None, noise: Tensor) -> Tensor:
    """ℓ1 above 0, for y less its background. Later rounds spare the light that earlier ones found."""
    reach, gain = _reach(y, op)
    x = y.new_zeros(sharp_shape(op, y))
    zero = y.new_zeros(())
    for mu, iterations, gather in _SPARSE_ROUNDS:
        peak = local_max(x.detach(), 1)
        share = 1 / (1 + peak * reach / (_LIT * noise))
        dimmer = 1 - x.detach() / peak.clamp_min(1e-30)
        share = share + gather * (1 - share) * dimmer
        term = _Light(_LIT * noise * reach * share, zero, zero)
        admm(y, op, term, mu * gain, iterations, 0, confidence=confidence, start=x)
        x = term.last
    return x


def remove_ringing(x: Tensor, y: Tensor, op: Degradation, confidence: Tensor | None, noise: Tensor) -> Tensor:
    """Another method's x without its ringing: light only where y shows some, and none below 0."""
    reach, gain = _reach(y, op)
    nearby = interpolate(op, local_max(y.detach(), 1) - _LIT * noise).clamp_min(0)
    # A prior errs in proportion to the light nearby, so next to a bright star the data decide alone.
    excess = (local_max(x.detach(), 2) - _TOO_BRIGHT * nearby).clamp_min(0)
    error = _PRIOR_ERROR * nearby + _EXCESS_ERROR * excess.minimum(nearby / reach)
    pull = gain * (noise.clamp_min(ROUNDING) / (error + noise.clamp_min(ROUNDING))).square()
    x = x.clamp_min(0).minimum(nearby / reach.square())
    term = _Light(_LIT * noise * reach / (1 + nearby / noise), pull, x)
    for mu in _QUIETING_MUS:
        admm(y, op, term, mu * gain, _QUIETING_ITERATIONS, 0, confidence=confidence, start=x)
        x = term.last
    # As in CLEAN, what is left goes back in as it is: the noise, and any light too faint to stand out.
    rest = (y - op(x)) * (1 if confidence is None else confidence > 0)
    return (x + interpolate(op, rest)).maximum(_DEEPEST_DIP * noise)


def least_quiet_mu(y: Tensor, op: Degradation) -> Tensor:
    """A solve with this μ multiplies noise at no frequency by more than about 3."""
    return _QUIET_MU * _reach(y, op)[1]


@torch.no_grad()
def _reach(y: Tensor, op: Degradation) -> tuple[Tensor, Tensor]:
    """The norm of a point's image, and the largest eigenvalue of A Aᵀ."""
    shape = (*y.shape[:2], *(min(n, _PROBE_SIDE) for n in y.shape[2:]))
    impulse = y.new_zeros(
        shape if sharp_shape(op, y)[2:] != sharp_shape(op, y.new_empty(shape))[2:] else y.shape
    )
    middle(impulse).fill_(1)
    spread = op.adjoint(impulse)
    dims = spatial(y)
    density = y.shape[2:].numel() / torch.Size(sharp_shape(op, y)[2:]).numel()
    energy, total = (v.sum(dims, keepdim=True) for v in (spread.square(), spread))
    return (energy * density).sqrt(), total.square() * density
