"""The closed-form steps of a network, with learned penalties."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from fsr_torch._cache import Cache
from fsr_torch._checks import check_images, per_sample, real
from fsr_torch._modes import tracing
from fsr_torch._tensors import no_autocast, working
from fsr_torch.closed_form.functional import solve
from fsr_torch.closed_form.missing import checked
from fsr_torch.models.conditions import ROUNDING, describe, embedding, weight_dtype
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import (
    check_operator,
    frames,
    grids,
    packed,
    same_for_channels,
    sharp_shape,
    unpacked,
)

_OPPONENTS = [[v / math.hypot(*row) for v in row] for row in ((1, 1, 1), (1, 0, -1), (1, -2, 1))]
"""An orthonormal basis of brightness and two colour differences, in which white noise stays white."""
_ERRORS = (0.06, 0.016, 0.016)
"""Roughly how far a prior is off along each of them. μ is the noise's variance over the prior's."""

_constants = Cache()


@dataclass(frozen=True)
class DataSteps:
    """The solves for one observation."""

    y: Tensor
    op: Degradation
    conditions: Tensor
    mu: Tensor
    """(steps, B, C|1, 1, 1)"""
    basis: Tensor | None
    confidence: Tensor | None

    def __call__(self, step: int, prior: Tensor | None) -> Tensor:
        op, basis, c = self.op, self.basis, self.confidence
        options = {"op": op, "mu": self.mu[step], "confidence": None if c is None else unpacked(op, c)}
        if basis is None:
            return solve(unpacked(op, self.y), prior, **options)  # type: ignore[arg-type]
        y, prior = _change_basis(basis, self.y), None if prior is None else _change_basis(basis, prior)
        return _change_basis(basis.T, solve(unpacked(op, y), prior, **options))  # type: ignore[arg-type]


class Penalties(nn.Module):
    """Learns each step's μ, as a multiple of the noise's variance.

    A prior errs far less in colour than in brightness, so RGB pictures get a μ for each.
    """

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.factors = embedding(3 * steps)

    def forward(
        self, y: Tensor, op: Degradation, noise: float | Tensor, confidence: Tensor | None = None
    ) -> DataSteps:
        check_images("y", y)
        check_operator(op)
        y, coloured = working(y), same_for_channels(op)
        if confidence is not None:
            given, (y, confidence) = confidence, checked(confidence, y)
            confidence, channels = packed(op, confidence), -3 if packed(op, y).ndim == 4 else -4
            # Colours may mix only if they are trusted alike. A trace cannot look, and goes by the shape.
            alike = given.ndim < -channels or given.shape[channels] == 1
            coloured = coloured and (
                alike or (not tracing() and bool((confidence == confidence[:, :1]).all()))
            )
        y = packed(op, y)
        variance, shape = _variance(noise, y), sharp_shape(op, y)
        if len(shape) == y.ndim:
            scale = math.prod([grid.scale for grid in grids(op, y, shape[2:])]) ** (1 / (y.ndim - 2))
            # The networks know one frame. More leave less aliasing.
            scale = max(scale / frames(op, y) ** 0.25, 1)
        else:
            scale = 1
        conditions = describe(variance, scale, colour=shape[1] == 3)
        with no_autocast(y):
            logs = self.factors(conditions.to(weight_dtype(self.factors, y))).to(y.dtype)
        basis, errors = _colours(y)
        factors = (2 * logs).exp().view(y.shape[0], -1, 3) / errors.square()
        mu = (factors * variance.view(-1, 1, 1)).transpose(0, 1)[(..., *(None,) * (y.ndim - 2))]
        if y.shape[1] == 3 and coloured:
            return DataSteps(y, op, conditions, mu, basis, confidence)
        return DataSteps(y, op, conditions, mu[:, :, :1], None, confidence)


def _colours(y: Tensor) -> tuple[Tensor, Tensor]:
    def build() -> tuple[Tensor, Tensor]:
        return tuple(torch.tensor(v, dtype=y.dtype, device=y.device) for v in (_OPPONENTS, _ERRORS))  # type: ignore[return-value]

    return build() if tracing() else _constants.get(y, "colours", build)  # a copy would stall a GPU


def _variance(noise: float | Tensor, y: Tensor) -> Tensor:
    """One for each sample, rounding included."""
    if not isinstance(noise, Tensor):
        return y.new_full((y.shape[0],), real("noise", noise, least=0) ** 2 + ROUNDING**2)
    return (per_sample("noise", noise, y).square().mean(1).flatten() + ROUNDING**2).expand(y.shape[0])


def _change_basis(basis: Tensor, x: Tensor) -> Tensor:
    # Not a matrix product, which autocast or TF32 would round.
    columns = basis.reshape(3, 3, *(1,) * (x.ndim - 2)).unbind(1)
    first, second, third = x.to(basis.dtype).split(1, 1)
    return torch.addcmul(torch.addcmul(first * columns[0], second, columns[1]), third, columns[2])
