"""Each method, tuned once for a whole picture so that all its tiles are treated alike."""

import math
from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor, nn

from fsr_torch.closed_form.functional import smooth_solution, solve
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.closed_form.observation import observe
from fsr_torch.closed_form.tuning import estimate_mu
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.consistent import Consistent
from fsr_torch.models.flat import detail
from fsr_torch.models.light.network import LightNet
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.gradient import gradient_for
from fsr_torch.operators.interface import (
    kernel_size,
    mixes_channels,
    scale_of,
    sharp_shape,
    try_to_interpolate,
    wraps,
)
from fsr_torch.restore.sparse import sparse_for
from fsr_torch.splitting.guide import contrast
from fsr_torch.splitting.loop import admm
from fsr_torch.splitting.regularizers import TotalVariation, WaveletL1
from fsr_torch.support.tensors import needs_graph, no_autocast

Restore = Callable[[Tensor, Degradation, Tensor | None], Tensor]
"""Takes a tile of y, its operator and its confidence."""

_ITERATIONS = 20
"""ADMM's PSNR peaks about here, well before its objective settles."""
_WEIGHTS = {"tv": 4, "wavelet": 6}
"""Over the pull of the quadratic prior on a typical gradient. They did best on noisy photographs."""
_TOLERANCE, _REDUCTION = 1e-4, 0.003
"""Of a quadratic solve, and of each step of ADMM. Rougher ones would differ from tile to tile."""
_IN_A_HOLE = 1e-2
"""The confidence of a filled-in sample under the gradient prior."""
_FLAT = 2 / 255
"""Neighbours that differ by less than this hold no detail."""
_NO_NOISE = 1e-12
"""A stated 0, which "light" would take for none that is stated."""
_SAMPLE = 1 << 22
"""Past this many samples in a plane of the result, μ is estimated from crops."""


def tune(method: str | nn.Module, y: Tensor, op: Degradation, noise: Tensor | None) -> Restore:
    """`noise` includes rounding."""
    stated = None if noise is None else _beyond_rounding(noise)
    if method == "sparse":
        return sparse_for(y, stated)
    if isinstance(method, LightNet):  # it estimates the camera's noise itself, from each tile
        level = y.new_zeros(()) if stated is None else stated.clamp_min(_NO_NOISE)
        return lambda y, op, confidence: _call(method, y, op, level, confidence)
    if isinstance(method, nn.Module):
        return _network(method, noise_level(y, op) if noise is None else noise)
    gradient = None if method == "l2" else gradient_for(wraps(op))
    mu = _mu(y, op, gradient, noise)

    def quadratic(y: Tensor, op: Degradation, c: Tensor | None) -> Tensor:
        # Under the gradient prior a hole takes long to fill, so its filled-in samples count a little.
        c = c if c is None or gradient is None else c.clamp_min(_IN_A_HOLE)
        if gradient is not None and mixes_channels(op):
            with no_autocast(y):
                return smooth_solution(observe(y, op, c, y.dtype), mu, Limits(tol=_TOLERANCE))
        return solve(y, None, op, mu, gradient, confidence=c, tol=_TOLERANCE)

    if method in ("l2", "gradient"):
        return quadratic
    slope = contrast(y, op)
    weight = _WEIGHTS[method] * mu * slope
    term = TotalVariation(weight) if method == "tv" else WaveletL1(weight, levels=1, undecimated=True)
    term._reduction = _REDUCTION
    splitting_mu = term._default_mu(weight, slope, [y], y)
    return lambda y, op, c: (
        admm(y, op, term, splitting_mu, _ITERATIONS, 0, confidence=c, start=quadratic(y, op, c)).x
    )


def with_rounding(noise: Tensor) -> Tensor:
    return (noise.square() + ROUNDING**2).sqrt()


def _beyond_rounding(level: Tensor) -> Tensor:
    return (level.square() - ROUNDING**2).clamp_min(0).sqrt()


def _network(network: nn.Module, level: Tensor) -> Restore:
    noise = _beyond_rounding(level)
    keeps_flat = isinstance(network, Consistent) or getattr(network, "flat_slope", 0) > 0

    def restore(y: Tensor, op: Degradation, confidence: Tensor | None) -> Tensor:
        x = _call(network, y, op, noise.clone(), confidence)
        return x if keeps_flat else _interpolate_flat_areas(x, y, op)

    return restore


def _call(network: nn.Module, y: Tensor, op: Degradation, noise: Tensor, confidence: Tensor | None) -> Tensor:
    # A user's network may not know this argument, and may work in place.
    options = {} if confidence is None else {"confidence": confidence.clone()}
    with torch.set_grad_enabled(needs_graph(y, confidence, *op.buffers(), *op.parameters())):
        return network(y.clone(), op, noise, **options)


def noise_level(y: Tensor, op: Degradation) -> Tensor:
    level = estimate_noise(y)
    if y.shape[1] != 3 or kernel_size(op, y.ndim - 2):
        return level
    # A sharp picture's texture passes for noise, but far less so in a colour difference.
    colour = estimate_noise((y[:, :1] - 2 * y[:, 1:2] + y[:, 2:]) / 6**0.5)
    return torch.where(colour > ROUNDING / 10, level.minimum(colour), level)


def _interpolate_flat_areas(x: Tensor, y: Tensor, op: Degradation) -> Tensor:
    """Where y is flat, so is the result: without `keep_flat`, a network leaves a faint pattern there."""
    if (plain := try_to_interpolate(op, y)) is None:
        return x
    scale = scale_of(op, y, x.shape)
    radius = max([math.ceil(scale), *(taps // 2 for taps in kernel_size(op, y.ndim - 2) or ())])
    return torch.lerp(plain, x.to(y.dtype), detail(plain, plain.new_full((), _FLAT / scale), radius))


def _mu(y: Tensor, op: Degradation, transform: Degradation | None, noise: Tensor | None) -> Tensor:
    size = sharp_shape(op, y)[2:]
    shrink = (_SAMPLE / torch.Size(size).numel()) ** (1 / len(size))
    if shrink >= 1 or wraps(op):
        return estimate_mu(y, op, transform, noise=noise)
    lengths = [min(m, max(round(m * shrink / 2), 32)) for m in y.shape[2:]]
    axes = [
        [slice(start, start + n) for start in {(m - n) * i // 6 for i in (1, 3, 5)}]
        for m, n in zip(y.shape[2:], lengths, strict=True)
    ]
    crops = [estimate_mu(y[:, :, *at], op, transform, noise=noise) for at in product(*axes)]
    # A blank crop would take any μ, so the detailed ones decide.
    return torch.stack(crops).quantile(0.25, 0, interpolation="lower")
