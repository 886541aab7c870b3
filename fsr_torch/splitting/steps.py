"""The linear parts of ADMM: where it starts, and its x-step."""

import torch
from torch import Tensor

from fsr_torch._tensors import needs_graph, spatial
from fsr_torch.closed_form.functional import solve
from fsr_torch.closed_form.problem import Problem
from fsr_torch.core.cg import Limits
from fsr_torch.core.system import System
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import grids, sharp_shape, wraps
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.gradient import gradient_for


class XStep:
    """Solves for x again and again, and keeps the latest x and T x."""

    def __init__(
        self, y: Tensor, op: Degradation, transform: Transform | None, mu: Tensor, x: Tensor, reduction: float
    ) -> None:
        self._y, self._transform, self._mu = y, transform, mu
        self._problem = Problem(y, op, transform, x, Limits())
        system = self._problem.system
        self._rough = (
            None if system.is_exact(x) else System(system.linear, system.penalty, Limits(tol=reduction))
        )
        self._w = torch.zeros_like(y)
        self._keep(x)

    def __call__(self, v: Tensor) -> None:
        mu, w, rough = self._mu, self._w, self._rough
        # Derivatives assume exact solves.
        if rough is None or needs_graph(self._y, v, mu, *rough.tensors):
            self._keep(self._problem.solve(self._back(v), mu, v))
            return
        b = self._back(v - self.tx) + rough.linear.adjoint(w)
        dx, dw = rough.solve(True, self.residual() - mu * w, b, mu, None, *rough.tensors)
        assert dw is not None
        self._w = w + dw
        self._keep(self.x + dx)

    def residual(self) -> Tensor:
        return self._y - self._problem.linear.apply(self.x)

    def _keep(self, x: Tensor) -> None:
        self.x, self.tx = x, x if self._transform is None else self._transform(x)

    def _back(self, v: Tensor) -> Tensor:
        return v if self._transform is None else self._transform.adjoint(v)


def contrast(y: Tensor, op: Degradation) -> Tensor:
    """Each sample's mean difference between neighbours, per high-resolution pixel: the scale of T x."""
    shape = sharp_shape(op, y)
    steps = [grid.scale for grid in grids(op, y, shape[2:])] if len(shape) == y.ndim else [1.0] * (y.ndim - 2)
    dims = (1, *spatial(y))
    # A flat picture has no scale, and any positive one will do.
    total = 1e-4 * y.abs().mean(dims, keepdim=True) + 1e-12
    for dim, step in enumerate(steps, 2):
        if y.shape[dim] > 1:
            total = total + y.diff(dim=dim).abs().mean(dims, keepdim=True) / (step * len(steps))
    return total


def smooth_start(y: Tensor, op: Degradation, mu: Tensor) -> Tensor:
    return solve(y, None, op, mu, gradient_for(wraps(op)))
