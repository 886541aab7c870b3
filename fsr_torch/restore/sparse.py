"""The method "sparse": points on a smooth background, each gathered into its pixel by an ℓ1 penalty."""

import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor

from fsr_torch.closed_form.noise import estimate_noise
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
_LIT = 3
"""The level at which light begins."""
_ROUGH, _ROUGH_OF_PEAK = 5, 2e-3
"""What scatters about the fit by those levels, and that share of the peak, is no background."""
_SPARSE_ROUNDS = (0.1, 20, False), (0.01, 40, False), (0.001, 60, False), (0.003, 40, True)
"""Each has a μ in units of A's gain, its iterations, and whether light gathers in the brightest pixel."""
_PROBE_SIDE = 48


def sparse_for(
    sample: Tensor, stated: Tensor | None
) -> Callable[[Tensor, Degradation, Tensor | None], Tensor]:
    """The method for the tiles of that picture. `stated` is the least noise."""
    background, scatter = _fit_background(sample, None)
    peak = (sample.detach() - background).amax(spatial(sample), keepdim=True)
    white = estimate_noise(sample)
    is_rough = bool((scatter > _ROUGH * white + _ROUGH_OF_PEAK * peak.max()).any())
    if is_rough and sample[0, 0].numel() >= _FEWEST:
        warnings.warn(
            "the method 'sparse' is for points on a smooth background, and this picture has none; "
            "leave the method out",
            stacklevel=2,
        )
    noise = (white if is_rough else scatter).maximum(1e-5 * peak).clamp_min(1e-12)
    noise = noise if stated is None else noise.maximum(stated)
    darkest = sample.detach().amin(spatial(sample), keepdim=True)

    def restore(y: Tensor, op: Degradation, confidence: Tensor | None) -> Tensor:
        ground = darkest.expand_as(y) if is_rough else _fit_background(y, confidence)[0]
        flat = op(y.new_ones(sharp_shape(op, y))).mean(spatial(y), keepdim=True)
        return _points(y - ground, op, confidence, noise) + interpolate(op, ground) / flat

    return restore


@torch.no_grad()
def _fit_background(y: Tensor, confidence: Tensor | None) -> tuple[Tensor, Tensor]:
    """A quadratic surface through each plane's commonest level, and the scatter about it, (B, C, 1, 1)."""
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
    data = (y if confidence is None else y.where(confidence > 0, torch.nan))[few].flatten(2).cpu().double()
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
    return sum((w * term(p) for w, p in zip(parts, powers, strict=True)), level), noise


class _PositiveL1(Regularizer):
    """slope·x for x ≥ 0. It keeps its last prox, which meets that bound."""

    _relaxation, _reduction = 1.8, 0.01

    def __init__(self, slope: Tensor) -> None:
        super().__init__()
        self._slope = slope

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        self.last = (v - step * self._slope).clamp_min(0)
        return self.last


def _points(y: Tensor, op: Degradation, confidence: Tensor | None, noise: Tensor) -> Tensor:
    """ℓ1 above 0, for y less its background. Later rounds spare the light that earlier ones found."""
    reach, gain = _reach(y, op)
    x = y.new_zeros(sharp_shape(op, y))
    for mu, iterations, gather in _SPARSE_ROUNDS:
        peak = local_max(x.detach(), 1)
        share = 1 / (1 + peak * reach / (_LIT * noise))
        dimmer = 1 - x.detach() / peak.clamp_min(1e-30)
        share = share + gather * (1 - share) * dimmer
        term = _PositiveL1(_LIT * noise * reach * share)
        admm(y, op, term, mu * gain, iterations, 0, confidence=confidence, start=x)
        x = term.last
    return x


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
