"""Set up the equations for an operator and a transform."""

import math

import torch
from torch import Tensor

from fsr_torch._tensors import Size
from fsr_torch.closed_form.autograd import Solver, System
from fsr_torch.closed_form.solvers import Dual, Primal, Spectral, Unwrapped
from fsr_torch.operators.access import wraps
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.linear import Linear
from fsr_torch.operators.routes.cg import CG
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.gradient import Gradient
from fsr_torch.transforms.metric import Metric


def build_system(op: Degradation, linear: Linear, transform: Transform | None, x: Tensor, cg: CG) -> System:
    """The equations for pictures like x."""
    metric = None if transform is None else transform._metric(tuple(x.shape[2:]), x)
    if metric is None:
        return System(linear.route.solve, linear.route.exact, cg, linear.form)
    with torch.no_grad():
        solver = _solver(linear, metric, x, wraps(op))
    return System(solver, isinstance(solver, Spectral), cg, linear.form, metric.form)


def _solver(linear: Linear, metric: Metric, x: Tensor, wrapping: bool) -> Solver:
    shape = tuple(x.shape)
    if metric.periodic and linear.fourier is not None:
        return Spectral(linear.fourier(), metric)
    if not _blurs(linear, shape, x):
        return Primal(linear.route, metric, shape)
    if wrapping and not metric.periodic:
        return Unwrapped(_solver(linear, Gradient()._metric(shape[2:], x), x, wrapping))
    return Dual(linear.route, metric, shape)


def precise(y: Tensor, transform: Transform | None) -> Tensor:
    """y in the dtype that the solve needs."""
    return y.double() if transform is not None and transform._needs_float64 else y


def _blurs(linear: Linear, shape: Size, like: Tensor) -> bool:
    """Whether A maps each plane to one of its own that is no larger, and masks no sample."""
    low, route = linear.low, linear.route
    if len(low) != len(shape) or low[:2] != shape[:2] or any(m > n for m, n in zip(low, shape, strict=True)):
        return False
    if not route.mixes_channels:
        return True
    if not route.apply(like.new_ones(shape)).all():
        return False
    # Such a map commutes with scaling the channels, and powers of two scale without rounding.
    x = torch.arange(math.prod(shape), device=like.device).to(like).square().sin().view(shape)
    weights = 2.0 ** (torch.arange(shape[1]).to(like) % 16).view(-1, *(1,) * (len(shape) - 2))
    return torch.equal(route.apply(x * weights), route.apply(x) * weights)
