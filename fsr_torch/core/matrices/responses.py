"""Any periodic map, known by its answers to a few probes and to impulses."""

import math

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch._devices import pad
from fsr_torch._precision import is_rounded
from fsr_torch._tensors import Size, fit, fold, probe
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import Matrix, Period
from fsr_torch.core.products.responses import Superposition

_FACTOR = -4
"""Of the probe that tests linearity. It changes every sign and leaves the range, yet rounds nothing."""
_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 3e-2
"""Of the largest answer: for float32 or better, and for half precision or TF32."""


def probes(shape: Size, period: Size, like: Tensor) -> Tensor:
    """Pictures of shape (C, …): a random one, its shift along each axis, and a sum of the first two."""
    first = probe(shape, like)
    shifted = [first.roll(p, dim) for dim, p in enumerate(period, 1)]
    return torch.stack([first, *shifted, _FACTOR * first + shifted[0]])


def impulse_batch(shape: Size, period: Size, like: Tensor) -> Tensor:
    """Pictures of shape (C, …), one for each channel and each phase, with 1 in that phase's first sample."""
    count = shape[0] * math.prod(period)
    corners = torch.eye(count, dtype=like.dtype, device=like.device).view(count, shape[0], *period)
    return fit(corners, shape[1:])


def check_answers(answers: Tensor, size: Size, period: Size) -> None:
    """Refuse a map whose answers to `probes`, (B, probe, C, …), are not those of a linear, periodic one."""
    if not has_values(answers):
        return
    rough = answers.element_size() < 4 or is_rounded(answers, convolution=True) or is_rounded(answers)
    first, *shifted, summed = answers.detach().cpu().double().unbind(1)

    def check(found: Tensor, expected: Tensor, fault: str, remedy: str) -> None:
        error = (found - expected).abs().max() / expected.abs().max().clamp_min(1e-30)
        if not error <= (_ROUGH_TOLERANCE if rough else _TOLERANCE):
            raise ValueError(f"the function {fault}: on random pictures it is off by {error:.2%}; {remedy}")

    check(
        summed,
        _FACTOR * first + shifted[0],
        "is not linear",
        "remove any bias, activation, normalisation or randomness, and treat all samples alike",
    )
    for dim, (answer, n, p) in enumerate(zip(shifted, size, period, strict=True), 2):
        check(
            answer,
            first.roll(p * first.shape[dim] // n, dim),
            f"is not periodic, since it does not commute with a circular shift by {p} along axis {dim}",
            "pad circularly and give a period that every stride divides, or subclass fsr.Degradation",
        )


class Responses(Matrix):
    """`responses` are the answers to `impulse_batch`, (B|1, impulse, C, …), for pictures of `size`."""

    mixes_channels = wraps = is_periodic = True
    has_fast_products = False
    period: Period

    def __init__(self, responses: Tensor, size: Size, period: Size) -> None:
        self.products = Superposition(responses, size, period)
        self._responses = responses
        self.batch, _, self.outputs = responses.shape[:3]
        self.low = tuple(responses.shape[3:])
        steps = tuple(p * m // n for p, m, n in zip(period, self.low, size, strict=True))
        self.period = Period(period, steps, (0,) * len(period))

    def twin(self, size: Size, like: Tensor) -> Matrix:
        shift, steps, _ = self.period
        low = tuple(n // p * q for n, p, q in zip(size, shift, steps, strict=True))
        responses = self._responses
        if low != self.low:  # the far half of a response lies before the impulse
            halves = [m // 2 for m in self.low]
            centred = responses.roll(halves, list(range(3, responses.ndim)))
            responses = fold(centred, low, [-half for half in halves])
        return Responses(moved(responses, like), size, shift)


def with_probes(gradient: Tensor) -> Tensor:
    """A gradient by the responses, as one by all answers. Those to the probes come first, and get none."""
    axes = gradient.ndim - 3
    return pad(gradient.flatten(2), (0, 0, axes + 2, 0)).unflatten(2, gradient.shape[2:])
