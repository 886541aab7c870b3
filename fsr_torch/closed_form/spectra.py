"""The solve by frequency, for an operator that blurs about alike everywhere."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.core.fourier import power
from fsr_torch.core.matrices.diagonal import EPSILON
from fsr_torch.core.matrices.structure import HasSpectrum
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import grids, interpolate, linearize, same_for_channels, sharp_shape, wraps
from fsr_torch.operators.penalty import penalty
from fsr_torch.support.precision import exactly
from fsr_torch.support.tensors import along, fold, origin, spatial, stand_in

_TAPER = 0.125
"""The share of an axis over which each border fades out."""
_LONGEST_LEAKING = 512
"""On a longer axis the fade is so slow that it mixes only frequencies that are blurred alike."""
_FEWEST_FREQUENCIES = 64
"""The blur's response is sampled at least so finely on each axis, before it leaks to a short one's."""


def spectra(
    y: Tensor, op: Degradation, transform: Degradation | None, residual: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """By y's frequency: A Ψ Aᵀ, the energy of the prior's residual, and the share of noise in that.

    Without `residual`, the energy is y's own, and A Ψ Aᵀ keeps its narrow dips, which leakage would fill.
    """
    x = stand_in(sharp_shape(op, y), y)
    linear = linearize(op, y, x)
    dims, low = spatial(y), y.shape[2:]
    middle = [m // 2 for m in low]
    impulse = torch.zeros_like(y[:, :1] if same_for_channels(op) else y)
    origin(impulse).fill_(1)
    impulse = impulse.roll(middle, dims)

    # One row of A, on a periodic grid that covers y's samples, stands for them all.
    leaks = residual and not wraps(op)
    finer = [math.ceil(_FEWEST_FREQUENCIES / m) if leaks else 1 for m in low]
    covered = [round(grid.samples * grid.scale) for grid in grids(op, y, x.shape[2:])]
    size, coarse = (tuple(n * k for n, k in zip(axes, finer, strict=True)) for axes in (covered, low))
    row = linear.adjoint(impulse)
    if row.shape[2:] != size:
        row = fold(row, size, [0] * len(size))
    response = power(torch.fft.fftn(row, dim=dims))
    if transform is not None and (t := penalty(transform, row)) is not None:
        periodic = t.matrix(row).circulant(size, row)
        assert isinstance(periodic, HasSpectrum)
        response = response / (periodic.normal_spectrum().values + EPSILON)
    aliased = fold(torch.fft.fftshift(response, dims), coarse, [-(n // 2) for n in size])
    gram = aliased * (math.prod(coarse) / math.prod(size))

    left, freedom = y, y.new_ones(())
    if transform is None and residual:  # the prior is made from y, and fits some of its noise
        left = y - linear.apply(interpolate(op, y))
        echo = linear.apply(interpolate(op, impulse)).roll([-m for m in middle], dims)
        freedom = 1 - torch.fft.fftn(echo, dim=dims).real
    energy = power(torch.fft.fftn(left if wraps(op) else _tapered(left), dim=dims, norm="ortho"))
    return _with_leakage(gram, low) if leaks else gram, energy, freedom


def _tapered(r: Tensor) -> Tensor:
    """Fade out the borders, whose jumps would pass for detail, and keep the energy of white noise."""
    mean = r.mean(spatial(r), keepdim=True)
    r = r - mean
    for dim, m in enumerate(r.shape[2:], 2 - r.ndim):
        r = r * along(_window(m, r), dim)
    return r + mean


def _with_leakage(gram: Tensor, size: Sequence[int]) -> Tensor:
    """The eigenvalues, spread over the frequencies of a picture of that size as `_tapered` spreads energy.

    Otherwise what leaks to the frequencies that the blur removes would pass for detail that survived it.
    """
    spread = gram.clone()
    origin(spread).zero_()  # the mean is not faded
    for dim, (n, m) in enumerate(zip(gram.shape[2:], size, strict=True), 2):
        if m <= _LONGEST_LEAKING:
            shares = power(torch.fft.fft(_window(m, gram), n)) / (m * n)
            index = torch.arange(n, device=gram.device)
            matrix = shares[(index[:, None] - index[:: n // m]) % n]
            spread = exactly(torch.matmul, spread.movedim(dim, -1), matrix).movedim(-1, dim)
    origin(spread).copy_(origin(gram))
    return spread


def _window(m: int, like: Tensor) -> Tensor:
    """For an axis of m samples, with a mean square of 1."""
    at = (torch.arange(m).to(like) + 0.5) / m
    window = (torch.minimum(at, 1 - at) / _TAPER).clamp_max(1).mul(math.pi / 2).sin().square()
    return window / window.square().mean().sqrt()
