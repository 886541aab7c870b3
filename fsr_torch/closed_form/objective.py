"""An observation, a transform and a μ, set up once for any number of solves."""

from typing import Any

import torch
from torch import Tensor

from fsr_torch.closed_form.observation import Observation
from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.system import System
from fsr_torch.core.solvers.base import Request
from fsr_torch.core.solvers.cg import Limits, warn_of_rounding
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import is_known, is_simple, linearize, mixes_channels
from fsr_torch.operators.penalty import (
    fitting_picture,
    has_spectrum,
    is_ill_conditioned,
    is_orthogonal,
    is_traceable,
    penalty,
    weighed,
)
from fsr_torch.support.cache import Cache
from fsr_torch.support.checks import COMPLEX_ADVICE
from fsr_torch.support.compat import has_values
from fsr_torch.support.devices import has_float64
from fsr_torch.support.modes import tracing
from fsr_torch.support.tensors import first_tensor, is_map, spatial, with_axes

_MOST_MU = 30
"""In float32 under a transform, for each root of a plane's pixels, over which rounding averages out."""

_splits = Cache()


class Objective:
    """Σ confidence·(y − A x)² + Σ μ (T x − v)², for pictures like x. `shift` adds μ·shift·‖x‖² under a T.

    The part of μ that differs within one linear system becomes a factor of T if it differs between T's
    pixels, or between channels that T mixes. Otherwise it becomes the system's weights.
    """

    def __init__(
        self, observed: Observation, transform: Degradation | None, mu: Tensor, x: Tensor, shift: float = 0
    ) -> None:
        self._transform = transform
        self.y = with_axes(observed.y, x.ndim)
        """Packed."""
        confidence = None if observed.confidence is None else with_axes(observed.confidence, x.ndim)
        a = linearize(observed.op, observed.given, x)

        weights = self._t_weights = None
        by_channel = mu.shape[1] > 1
        if transform is not None and (is_map(mu) or (by_channel and mixes_channels(transform))):
            mu, self._t_weights = _split(mu, joint=True)
        elif is_map(mu) or (by_channel and not a.keeps_channels()):
            mu, weights = _split(mu, a.mixes_channels)
        self.mu = mu
        """One for each linear system."""
        t = None if transform is None else penalty(transform, x, self._t_weights)
        self.system = System(a, t, weights, confidence, shift)

    def right_side(self, v: Any) -> Tensor:
        """b: the prior v, or Tᵀ of it with the weights of T."""
        if self._transform is None:
            return v
        return self._transform.adjoint(
            v if self._t_weights is None else weighed(self._transform, self._t_weights, v)
        )

    @property
    def weighs_t(self) -> bool:
        return self._t_weights is not None

    def solve(self, y: Tensor, b: Tensor, v: Any, limits: Limits) -> Tensor:
        """The minimiser for that y, given `b = right_side(v)`. v may be None, as in `start_for`."""
        start, b = self.start_for(b, v)
        return solve_from(start, self.system, Request(y, b, self.mu, limits))

    def start_for(self, b: Tensor, v: Any) -> tuple[Tensor | None, Tensor]:
        """A picture to start from, if one is needed, and what is then left of b.

        The inverse of an ill-conditioned TᵀT would magnify b's rounding, so it starts from the x that fits v.
        """
        if v is None or not is_ill_conditioned(self._transform) or self.weighs_t or b.dtype == torch.float64:
            return None, b
        return fitting_picture(self._transform, v)


def solve_from(start: Tensor | None, system: System, request: Request) -> Tensor:
    """x, for a request whose b is what `Objective.start_for` has left."""
    if start is None:
        return dispatch.solve(system, request).x
    return start + dispatch.solve(system, request._replace(y=request.y - system.a.apply(start))).x  # type: ignore[operator]


def _split(mu: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
    """The largest μ of each plane, or of each sample if `joint`, and μ over that."""

    def split() -> tuple[Tensor, Tensor]:
        largest = mu.detach().amax((1, *spatial(mu)) if joint else spatial(mu), keepdim=True)
        return largest, mu / largest

    if not is_map(mu):
        # The same μ gives the same tensor of weights, so that what the host derives from them is kept.
        return _splits.derive(mu, mu.shape, split, [mu])
    if not tracing() and has_values(mu) and not 0 < (least := mu.min()) <= mu.max() < torch.inf:
        bad = mu.max() if least > 0 else least
        raise ValueError(f"a map of mu must be positive and finite, got one that holds {bad.item():g}")
    return split()


def working_dtype(
    dtype: torch.dtype, y: Tensor, op: Degradation, transform: Degradation | None
) -> torch.dtype:
    """The dtype that the solve runs in. Half precision is too coarse, and only a CPU has cheap float64."""
    if dtype.is_complex:
        raise TypeError(f"y and the prior must be real here, got {dtype}; {COMPLEX_ADVICE}")
    if is_ill_conditioned(transform) and y.is_cpu and is_simple(op):
        return torch.float64
    return dtype if dtype in (torch.float32, torch.float64) else torch.float32


def dtype_for_mu(
    dtype: torch.dtype, prior: Any, op: Degradation, mu: Any, transform: Degradation | None
) -> torch.dtype:
    """`working_dtype`, widened if μ is so large that the rounding of Tᵀ prior would outweigh y.

    y alone decides what T does not see, such as the mean under `Gradient`. Without float64, it warns.
    """
    if prior is None or dtype == torch.float64 or is_orthogonal(transform):
        return dtype
    like = first_tensor(prior)
    largest = _largest(mu)
    if largest <= _MOST_MU or largest * largest <= _MOST_MU**2 * like.shape[-2:].numel():
        return dtype
    if has_float64(like) and is_known(op) and (has_spectrum(transform) or is_traceable(transform)):
        return torch.float64
    if not tracing():
        warn_of_rounding(largest, dtype)
    return dtype


def _largest(mu: Any) -> float:
    """The largest value of an unchecked μ. It is 0 where reading it would stall a device or a trace."""
    if isinstance(mu, (int, float)):
        return mu
    if not isinstance(mu, Tensor) or not mu.is_floating_point() or mu.numel() == 0:
        return 0
    return mu.max().item() if mu.is_cpu and has_values(mu) and not tracing() else 0
