"""Any periodic map, known by its answers to a few probes and to impulses."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.core.geometry import Layout
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import ElementaryMatrix, Period
from fsr_torch.core.phases import Phases, times
from fsr_torch.support.compat import has_values
from fsr_torch.support.devices import pad
from fsr_torch.support.precision import is_rounded
from fsr_torch.support.tensors import Size, cast, fit, fold, probe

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


class Responses(ElementaryMatrix):
    """A x is the sum of the responses, shifted to each of x's samples and weighted with it.

    `responses` are the answers to `impulse_batch`, (B|1, impulse, C, …), for pictures of `size`. Its kernel
    holds the answers to `probes` before those, and its layout's options are the period.
    """

    mixes_channels = wraps = is_periodic = host_reads_tensors = True
    has_fast_products = False

    def __init__(self, responses: Tensor, size: Size, period: Size) -> None:
        self._responses = responses
        self.batch, count, self.outputs = responses.shape[:3]
        self.low = tuple(responses.shape[3:])
        steps = tuple(p * m // n for p, m, n in zip(period, self.low, size, strict=True))
        self._period = Period(period, steps, radius=size, margin=(0,) * len(period))

        grid = tuple(n // p for n, p in zip(size, period, strict=True))
        self._of_x = Phases([(count // math.prod(period), *size)], grid, joint=True)
        self._of_y = Phases([tuple(responses.shape[2:])], grid, joint=True)
        self._unit = math.prod(grid) ** 0.5  # an impulse's vector has one entry, and this undoes its size
        columns = self._of_y.vectors([responses.flatten(0, 1)]).mul_(self._unit)
        self._blocks = columns.unflatten(0, responses.shape[:2]).movedim(1, 3)

    @classmethod
    def build(cls, layout: Layout, tensors: Sequence[Tensor], x: Tensor) -> "Responses":
        answers, count = tensors[0], _probe_count(layout.high)
        check_answers(answers[:, :count], layout.high, layout.options)
        return Responses(cast(answers[:, count:], x.dtype), layout.high, layout.options)

    def apply(self, x: Tensor) -> Tensor:
        return self._of_y.pictures(times(self._blocks, self._of_x.vectors([x])))[0]

    def adjoint(self, w: Tensor) -> Tensor:
        return self._of_x.pictures(times(self._blocks, self._of_y.vectors([w]), adjoint=True))[0]

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        weights = self._of_x.vectors([x]).conj_physical().transpose(1, 2) * self._unit
        low = self._of_y.vectors([w])
        if self.batch == 1:  # one sample at a time, since each product is as large as the responses
            columns = sum(a * b for a, b in zip(weights.split(1), low.split(1), strict=True))
        else:
            columns = weights * low
        assert isinstance(columns, Tensor)
        gradient = self._of_y.pictures(columns.flatten(0, 1).unsqueeze(1))[0]
        gradient = gradient.view(*self._responses.shape[:2], -1)
        return pad(gradient, (0, 0, _probe_count(self.low), 0))  # the answers to the probes get none

    @property
    def period(self) -> Period:
        return self._period

    def circulant(self, size: Size, like: Tensor) -> "Responses":
        low = self._period.low(size)
        responses = self._responses
        if low != self.low:  # the far half of a response lies before the impulse
            halves = [m // 2 for m in self.low]
            centred = responses.roll(halves, list(range(3, responses.ndim)))
            responses = fold(centred, low, [-half for half in halves])
        return Responses(moved(responses, like), size, self._period.shift)


def _probe_count(size: Size) -> int:
    return len(size) + 2
