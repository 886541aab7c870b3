"""An observation, a transform and a μ, set up once for any number of solves."""

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._checks import COMPLEX_ADVICE
from fsr_torch._compat import has_values
from fsr_torch._modes import tracing
from fsr_torch._tensors import is_map, needs_graph, spatial, stand_in, with_axes
from fsr_torch.closed_form.observation import Observation
from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.system import Inputs, System
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import is_simple, linearize
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.mapped import MappedTransform

_splits = Cache()


class Problem:
    """x is any picture of the result's shape. `shift` times the identity is added to a penalty's TᵀT.

    `y` and `confidence` are the observation's, and `mu` and `ratios` the two factors of μ in `System`.
    """

    def __init__(
        self,
        observed: Observation,
        transform: Transform | None,
        mu: Tensor,
        x: Tensor,
        limits: Limits,
        shift: float = 0,
    ) -> None:
        self.transform = transform
        self.linear = linearize(observed.op, observed.given, x)
        self.system = System(self.linear, None if transform is None else transform._penalty(x), limits, shift)
        self.y = observed.y
        self.confidence = observed.confidence
        if self.y.ndim != x.ndim:
            self.y = with_axes(self.y, x.ndim)
            self.confidence = None if self.confidence is None else with_axes(self.confidence, x.ndim)
        self.mu = mu
        self.ratios: Tensor | None = None
        if is_map(mu) or (mu.shape[1] > 1 and self.linear.mixes_channels):
            self.mu, self.ratios = split_mu(mu, self.linear.mixes_channels)

    def solve(self, y: Tensor, b: Tensor, v: Tensor | None, confidence: Tensor | None = None) -> Tensor:
        """The x that minimises Σ confidence·(y − A x)² + μ‖T x − v‖², given b = Tᵀ v.

        v may be left out. It only makes an ill-conditioned transform more accurate.
        """
        transform = self.transform
        if v is None or transform is None or not transform._ill_conditioned or b.dtype == torch.float64:
            return dispatch.solve(self.system, Inputs(y, b, self.mu, self.ratios, confidence)).x
        # The inverse of TᵀT would magnify b's rounding. So start from the x that fits v, and correct that.
        start, rest = transform._invert(v)
        return start + self.solve(y - self.image(start), rest, None, confidence)

    def is_exact(self, x: Tensor) -> bool:
        """Whether pictures like x are solved for without iterations, given no confidence."""
        with torch.no_grad():
            return self.system.solver(x, self.ratios, None, self.system.tensors).exact

    def image(self, x: Tensor) -> Tensor:
        """A x, packed."""
        return self.linear.apply(x, self.linear.tensors)


def split_mu(mu: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
    """The largest μ of each plane, or of each sample if `joint`, and the ratios to it."""

    def split() -> tuple[Tensor, Tensor]:
        largest = mu.detach().amax((1, *spatial(mu)) if joint else spatial(mu), keepdim=True)
        return largest, mu / largest

    if (
        is_map(mu)
        and not tracing()
        and has_values(mu)
        and not 0 < (least := mu.min()) <= mu.max() < torch.inf
    ):
        bad = mu.max() if least > 0 else least
        raise ValueError(f"a map of mu must be positive and finite, got one that holds {bad.item():g}")
    if is_map(mu) or tracing() or needs_graph(mu):
        return split()
    # The same ratios are the same tensor, so that what the host derives from them is kept.
    return _splits.get(mu, mu.shape, split, [mu])


def weighted(transform: Transform | None, mu: Tensor) -> tuple[Transform | None, Tensor]:
    """A transform takes in the part of μ that differs between pixels, or between channels that it mixes."""
    if transform is None or not (is_map(mu) or (mu.shape[1] > 1 and transform._mixes_channels)):
        return transform, mu
    largest, ratios = split_mu(mu, joint=True)
    if not is_map(mu):
        return transform._weighted(ratios), largest
    transform._check_map("mu")
    return MappedTransform(transform, ratios), largest


def coefficient_stand_in(transform: Transform | None, x: Tensor) -> Tensor:
    """What μ broadcasts to: x, or T x without its axis of bands."""
    return x if transform is None else stand_in(transform._picture_shape(x), x)


def working_dtype(dtype: torch.dtype, y: Tensor, op: Degradation, transform: Transform | None) -> torch.dtype:
    """The one that the solve runs in.

    Half precision is too coarse, and only a CPU has float64 at little cost.
    """
    if dtype.is_complex:
        raise TypeError(f"y and the prior must be real here, got {dtype}; {COMPLEX_ADVICE}")
    if transform is not None and transform._ill_conditioned and y.is_cpu and is_simple(op):
        return torch.float64
    return dtype if dtype in (torch.float32, torch.float64) else torch.float32
