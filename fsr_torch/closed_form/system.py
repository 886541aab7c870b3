"""Set up the equations for an operator and a transform."""

import math

import torch
from torch import Tensor

from fsr_torch._tensors import Size
from fsr_torch.closed_form.autograd import System
from fsr_torch.closed_form.solvers import Dual, Primal, Spectral
from fsr_torch.operators.linear import Linear
from fsr_torch.operators.routes.cg import CG
from fsr_torch.transforms.base import Transform


def build_system(linear: Linear, transform: Transform | None, x: Tensor, cg: CG) -> System:
    """The equations for pictures like x."""
    shape = tuple(x.shape)
    metric = None if transform is None else transform._metric(shape[2:], x)
    if metric is None:
        return System(linear.route.solve, linear.route.exact, cg, linear.form)
    with torch.no_grad():
        if metric.periodic and linear.fourier is not None:
            return System(Spectral(linear.fourier(), metric), True, cg, linear.form, metric.form)
        solver = Dual if _planewise(linear, shape, x) else Primal
        return System(solver(linear.route, metric, shape), False, cg, linear.form, metric.form)


def precise(y: Tensor, transform: Transform | None) -> Tensor:
    """y in the dtype that the solve needs."""
    return y.double() if transform is not None and transform._needs_float64 else y


def _planewise(linear: Linear, shape: Size, like: Tensor) -> bool:
    """Whether A maps each plane to a plane of its own that is no larger."""
    low, route = linear.low, linear.route
    if len(low) != len(shape) or low[:2] != shape[:2] or any(m > n for m, n in zip(low, shape, strict=True)):
        return False
    if not route.mixes_channels:
        return True
    # Such a map commutes with scaling the channels, and powers of two scale without rounding.
    x = torch.arange(math.prod(shape), device=like.device).to(like).square().sin().view(shape)
    weights = 2.0 ** (torch.arange(shape[1]).to(like) % 16).view(-1, *(1,) * (len(shape) - 2))
    return torch.equal(route.apply(x * weights), route.apply(x) * weights)
