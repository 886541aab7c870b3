"""The linear parts of ADMM: where it starts, and its x-step."""

import torch
from torch import Tensor

from fsr_torch._precision import for_routes
from fsr_torch._tensors import cast, needs_graph, spatial
from fsr_torch.closed_form.functional import solve
from fsr_torch.closed_form.system import build_system
from fsr_torch.operators.access import grids, linearize, routed, sharp_shape, wraps
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.routes.cg import CG
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.gradient import gradient_for


class XStep:
    """Solves for x again and again, and keeps the latest x and T x."""

    def __init__(
        self, y: Tensor, op: Degradation, transform: Transform | None, mu: Tensor, x: Tensor, reduction: float
    ) -> None:
        self._dtype, self._reduction = y.dtype, reduction
        y, mu, x = map(for_routes, (y, mu, x)) if routed(op) else (y, mu, x)
        self._y, self._transform, self._mu = y, transform, mu
        self._linear = linearize(op, y, x)
        self._system = build_system(op, self._linear, transform, x, CG())
        self._w = torch.zeros_like(y)
        self._keep(x)

    def __call__(self, v: Tensor) -> None:
        y, mu, system, linear = self._y, self._mu, self._system, self._linear
        inputs = (y, v, mu, *system.operator.tensors, *system.penalty.tensors)
        # Derivatives assume exact solves.
        if system.exact or needs_graph(*inputs):
            self._keep(system(y, self._back(v), mu)[0])
            return
        w, rough = self._w, system.until(self._reduction)
        dx, dw = rough(self.residual() - mu * w, self._back(v - self.tx) + linear.adjoint(w), mu, need_w=True)
        assert dw is not None
        self._w = w + dw
        self._keep(self.x + dx)

    def residual(self) -> Tensor:
        return self._y - self._linear.apply(self.x)

    def _keep(self, x: Tensor) -> None:
        self.x, self.tx = x, cast(x if self._transform is None else self._transform(x), self._dtype)

    def _back(self, v: Tensor) -> Tensor:
        return cast(v if self._transform is None else self._transform.adjoint(v), self._y.dtype)


def contrast(y: Tensor, op: Degradation) -> Tensor:
    """Each sample's mean difference between neighbours, per high-resolution pixel: the scale of T x."""
    shape = sharp_shape(op, y)
    steps = [grid.step for grid in grids(op, y, shape[2:])] if len(shape) == y.ndim else [1.0] * (y.ndim - 2)
    dims = (1, *spatial(y))
    # A flat picture has no scale, and any positive one will do.
    total = 1e-4 * y.abs().mean(dims, keepdim=True) + 1e-12
    for dim, step in enumerate(steps, 2):
        if y.shape[dim] > 1:
            total = total + y.diff(dim=dim).abs().mean(dims, keepdim=True) / (step * len(steps))
    return total


def smooth_start(y: Tensor, op: Degradation, mu: Tensor) -> Tensor:
    return solve(y, None, op, mu, gradient_for(wraps(op)))
