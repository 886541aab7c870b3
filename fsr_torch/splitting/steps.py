"""The linear parts of ADMM: where it starts, and its x-step."""

import torch
from torch import Tensor

from fsr_torch._tensors import needs_graph, spatial
from fsr_torch.closed_form.functional import solve
from fsr_torch.closed_form.problem import Problem
from fsr_torch.core.autograd.system import System
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import grids, sharp_shape, unpacked, wraps
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.gradient import gradient_for

BOX = 0.3
"""The penalty of the splitting for bounds, over that of the regulariser."""


class XStep:
    """Solves min ‖y − A x‖² + μ‖T x − v‖² + μ·BOX‖x − t‖² again and again, and keeps the latest x and T x."""

    def __init__(
        self,
        y: Tensor,
        op: Degradation,
        transform: Transform | None,
        mu: Tensor,
        x: Tensor,
        reduction: float,
        bounded: bool,
    ) -> None:
        self._transform, self._problem = transform, Problem(y, op, transform, x, Limits(), BOX * bounded)
        system = self._problem.system
        self._unit = 1 + BOX * bounded if system.penalty is None else 1  # there M stays the identity
        self._mu, self._w = mu * self._unit, torch.zeros_like(y)
        self._rough = (
            None if system.is_exact(x) else System(system.linear, system.penalty, Limits(tol=reduction))
        )
        self._keep(x)

    def __call__(self, y: Tensor, v: Tensor, t: Tensor | None) -> None:
        mu, w, rough = self._mu, self._w, self._rough
        # Derivatives assume exact solves.
        if rough is None or needs_graph(y, v, t, mu, *rough.tensors):
            self._keep(self._problem.solve(y, self._back(v, t), mu, v if t is None else None))
            return
        b = self._back(v - self.tx, None if t is None else t - self.x) + rough.linear.adjoint(w)
        dx, dw = rough.solve(True, y - self.image() - mu * w, b, mu, None, *rough.tensors)
        assert dw is not None
        self._w = w + dw
        self._keep(self.x + dx)

    def image(self, x: Tensor | None = None) -> Tensor:
        """A x."""
        return self._problem.linear.apply(self.x if x is None else x)

    def transformed(self, x: Tensor) -> Tensor:
        return x if self._transform is None else self._transform(x)

    def _keep(self, x: Tensor) -> None:
        self.x, self.tx = x, self.transformed(x)

    def _back(self, v: Tensor, t: Tensor | None) -> Tensor:
        b = v if self._transform is None else self._transform.adjoint(v)
        return b if t is None else torch.add(b, t, alpha=BOX) / self._unit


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
    return solve(unpacked(op, y), None, op, mu, gradient_for(wraps(op)))
