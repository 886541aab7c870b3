"""The closed-form steps of a network, each with a learned μ."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fsr_torch.closed_form.functional import smooth_solution, solve_for
from fsr_torch.closed_form.objective import working_dtype
from fsr_torch.closed_form.observation import Observation, dtype_of, observe
from fsr_torch.core.constants import constants, register
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.models.conditions import ROUNDING, describe, embedding
from fsr_torch.models.data_splitting import DataSplitting
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.operators.interface import (
    after_mixing,
    as_real,
    check_observation,
    is_complex,
    is_known,
    mixes_channels,
    same_for_channels,
    scale_of,
    worth_in_frames,
)
from fsr_torch.splitting.fidelities import Fidelity, OnPairs
from fsr_torch.support.cache import Cache
from fsr_torch.support.checks import check_device, check_images, per_sample, real
from fsr_torch.support.compat import weight_dtype
from fsr_torch.support.complex import from_pairs, to_pairs
from fsr_torch.support.modes import tracing
from fsr_torch.support.positive import from_log, log_parameter
from fsr_torch.support.tensors import Size, cast, first_tensor, no_autocast, stand_in

_OPPONENTS = tuple(tuple(v / math.hypot(*row) for v in row) for row in ((1, 1, 1), (1, 0, -1), (1, -2, 1)))
"""An orthonormal basis of brightness and two colour differences, in which white noise stays white."""
_ERRORS = (0.06, 0.016, 0.016)
"""Roughly how far a prior is off along each of them. μ is the noise's variance over the prior's."""
_SMOOTH_SLOPE = 0.1
"""Roughly how far neighbours differ in brightness, which sets the μ of a smooth start."""

_constants = Cache()
register("colours", lambda: [np.array(_OPPONENTS), np.array(_ERRORS)], arrays=2)


@dataclass  # not frozen, which the compiler of torch 2.11 could not call
class DataSteps:
    """The solves for one observation. They are called in order, from `first` on."""

    observed: Observation
    variance: Tensor
    """Of its noise, (B,)."""
    conditions: Tensor
    mu: Tensor
    """(steps, B, C|1, 1, 1)"""
    basis: Tensor | None = None
    """If there is one, μ belongs to the channels in it."""
    starts_from_nearest: bool = False
    """Whether the first prior repeats y's samples, where it can."""
    is_complex: bool = False
    """Whether the pictures that come and go are complex, so that `observed` holds pairs."""
    splitting: DataSplitting | None = None
    """For a fidelity other than the squared error."""

    def __post_init__(self) -> None:
        self._rotated = self._in_basis(self.observed)

    def __call__(self, step: int, prior: Tensor) -> Tensor:
        with no_autocast(self.mu):
            return self._for_priors(self._solve(step, self._for_solves(prior)))

    def first(self, start: Tensor | None) -> Tensor:
        """`start`, or else the solve against y's interpolation, or against a smooth solution."""
        with no_autocast(self.mu):
            if start is not None:
                return self._for_priors(self._for_solves(start))
            return self._for_priors(self._solve(0, self._first_prior()))

    def _first_prior(self) -> Tensor:
        observed = self.observed
        if self.is_complex and not is_known(observed.op):
            # y may be a spectrum, so the start is filled with zeros, as in MoDL.
            return observed.y.new_zeros(observed.shape)
        prior = observed.nearest() if self.starts_from_nearest else None
        prior = observed.interpolation() if prior is None else prior
        return smooth_start(observed, self.variance) if prior is None else prior

    def _solve(self, step: int, prior: Tensor) -> Tensor:
        observed = self._rotated
        if self.splitting is not None:
            observed = self._in_basis(self.observed.with_samples(self.splitting.target()))
        if self.basis is None:
            x = solve_for(observed, prior, self.mu[step], None, Limits())
        else:
            x = solve_for(observed, change_basis(self.basis, prior), self.mu[step], None, Limits())
            x = change_basis(self.basis.T, x)
        if self.splitting is not None:
            self.splitting.x = x
        return x

    def _in_basis(self, observed: Observation) -> Observation:
        """The same problem for x's channels in the basis."""
        if self.basis is None:
            return observed
        if mixes_channels(observed.op):
            return observed.through(after_mixing(observed.op, self.basis.T))
        return observed.with_samples(change_basis(self.basis, observed.y))

    def _for_solves(self, x: Tensor) -> Tensor:
        return (to_pairs(x) if self.is_complex else x).to(self.mu.dtype)

    def _for_priors(self, x: Tensor) -> Tensor:
        return from_pairs(x) if self.is_complex else x


class StepRule(nn.Module, ABC):
    """The part of a network that chooses its solves. `freeze` replaces it."""

    def forward(
        self,
        y: Observed,
        op: Degradation,
        noise: float | Tensor,
        confidence: Any = None,
        start: Tensor | None = None,
        fidelity: Fidelity | None = None,
    ) -> DataSteps:
        check_observation(op, y)
        like = first_tensor(y)
        if start is not None:
            check_images("start", start, complex_too=True)
            check_device("start", start, "y", like)
        as_pairs = dtype_of(y).is_complex or is_complex(op) or (start is not None and start.is_complex())
        if as_pairs:
            op, y, confidence = as_real(op, y, confidence)
            fidelity = None if fidelity is None else OnPairs(fidelity, y)
        observed = observe(y, op, confidence, working_dtype(dtype_of(y), first_tensor(y), op, None))
        shape = observed.shape if start is None else (to_pairs(start) if as_pairs else start).shape
        x = stand_in(tuple(shape), observed.y)
        with no_autocast(x):
            variance = noise_variance(noise, x, rounding=0)
            splitting = (
                None if fidelity is None else DataSplitting(fidelity, observed, variance + ROUNDING**2)
            )
            variance = variance if splitting is None else variance + splitting.variance
            steps = self._steps(observed, x, variance, confidence)
        steps.is_complex, steps.splitting = as_pairs, splitting
        return steps

    @abstractmethod
    def _steps(self, observed: Observation, x: Tensor, variance: Tensor, confidence: Any) -> DataSteps:
        """The solves for pictures like x. The variance, (B,), is without rounding's."""


class Penalties(StepRule):
    """Learns each step's μ, as a multiple of the noise's variance.

    A prior errs far less in colour than in brightness, so RGB pictures get a μ for each.
    """

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.factors = embedding(3 * steps)

    def _steps(self, observed: Observation, x: Tensor, variance: Tensor, confidence: Any) -> DataSteps:
        variance = variance + ROUNDING**2
        conditions = _conditions(observed, x, variance)
        logs = self.factors(conditions.to(weight_dtype(self.factors, x))).to(x.dtype)
        basis, errors = _colours(x)
        factors = (2 * logs).exp().view(x.shape[0], -1, 3) / errors.square()
        mu = (factors * variance.view(-1, 1, 1)).transpose(0, 1)[(..., *(None,) * (x.ndim - 2))]
        if x.shape[1] == 3 and _may_rotate(observed, confidence):
            return DataSteps(observed, variance, conditions, mu, basis)
        return DataSteps(observed, variance, conditions, mu[:, :, :1])


class PlainPenalties(StepRule):
    """Learns one μ for each stage. The solve before the first stage takes that stage's."""

    def __init__(self, mu: float | Sequence[float], stages: int) -> None:
        super().__init__()
        values = mu if isinstance(mu, Sequence) else [mu] * stages
        if len(values) != stages:
            raise ValueError(f"got {len(values)} values of mu for {stages} stages; give one, or one for each")
        self.log_mu = log_parameter("mu", torch.tensor([real("mu", value, above=0) for value in values]))

    @property
    def mu(self) -> Tensor:
        return from_log(self.log_mu)

    def _steps(self, observed: Observation, x: Tensor, variance: Tensor, confidence: Any) -> DataSteps:
        variance = variance + ROUNDING**2
        mu = torch.cat([self.mu[:1], self.mu]).to(x.dtype).view(-1, *[1] * x.ndim)
        mu = mu.expand(-1, x.shape[0], *mu.shape[2:])
        return DataSteps(observed, variance, _conditions(observed, x, variance), mu)


def _conditions(observed: Observation, x: Tensor, variance: Tensor) -> Tensor:
    scale = effective_scale(observed.op, observed.given, tuple(x.shape))
    return describe(variance, scale, colour=x.shape[1] == 3)


def effective_scale(op: Degradation, y: Observed, shape: Size) -> float:
    """The networks know one frame. More leave less aliasing, as at a smaller scale."""
    return max(scale_of(op, y, shape) / worth_in_frames(op) ** 0.25, 1)


def smooth_start(observed: Observation, variance: Tensor) -> Tensor:
    """x under a gradient prior, for noise of that variance, (B,)."""
    mu = variance.view(-1, *[1] * (len(observed.shape) - 1)) / _SMOOTH_SLOPE**2
    return smooth_solution(observed, mu, Limits())


def _may_rotate(observed: Observation, confidence: Any) -> bool:
    """Whether the problem keeps its closed form in another basis of x's channels."""
    op = observed.op
    return is_known(op) if mixes_channels(op) else same_for_channels(op) and _is_alike(confidence, observed)


def _is_alike(given: Any, observed: Observation) -> bool:
    """Whether the colours are trusted alike, and so may mix. A trace cannot look, and goes by the shape."""
    if observed.confidence is None:
        return True
    axis = 1 - observed.y.ndim
    if isinstance(given, Tensor) and (given.ndim < -axis or given.shape[axis] == 1):
        return True
    return not tracing() and bool((observed.confidence == observed.confidence[:, :1]).all())


def _colours(y: Tensor) -> list[Tensor]:
    return _constants.derive(y, "colours", lambda: constants(y, "colours"))  # a copy would stall a GPU


def noise_variance(noise: float | Tensor, x: Tensor, rounding: float = ROUNDING) -> Tensor:
    """One for each sample, rounding included."""
    if not isinstance(noise, Tensor):
        return x.new_full((x.shape[0],), real("noise", noise, least=0) ** 2 + rounding**2)
    return (per_sample("noise", noise, x).square().mean(1).flatten() + rounding**2).expand(x.shape[0])


def change_basis(basis: Tensor, x: Tensor) -> Tensor:
    # Not a matrix product, which autocast or TF32 would round.
    columns = basis.reshape(3, 3, *(1,) * (x.ndim - 2)).unbind(1)
    first, second, third = cast(x, basis.dtype).split(1, 1)
    return torch.addcmul(torch.addcmul(first * columns[0], second, columns[1]), third, columns[2])
