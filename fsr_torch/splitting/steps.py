"""The x-step of ADMM."""

import torch
from torch import Tensor

from fsr_torch.closed_form.objective import Objective
from fsr_torch.closed_form.observation import Observation
from fsr_torch.core.solvers.base import Request, over_weights
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.support.tensors import needs_graph

BOX = 0.3
"""The μ of the splitting for bounds, over that of the regulariser."""


class XStep:
    """Solves min ‖y − A x‖² + μ‖T x − v‖² + μ·BOX‖x − t‖² again and again, for pictures like x.

    Under a transform, each solve is for the change of x. Its ε then holds x near the last one and not near 0,
    so it moves no fixed point, however large μ grows.

    Where a solve takes iterations, each goes on from the last, and shrinks its residual by `reduction`.
    """

    def __init__(
        self,
        observed: Observation,
        transform: Degradation | None,
        mu: Tensor,
        x: Tensor,
        reduction: float,
        bounded: bool,
    ) -> None:
        self._transform = transform
        shift = BOX if bounded else 0
        self.objective = objective = Objective(observed._replace(confidence=None), transform, mu, x, shift)
        # Where TᵀT is the identity, the bounds only scale μ.
        self._unit = 1 + shift if objective.system.t is None else 1
        objective.mu = objective.mu * self._unit
        with torch.no_grad():
            self._rough = None if objective.system.solver(x).exact else Limits(tol=reduction)

    def __call__(
        self, y: Tensor, v: Tensor, t: Tensor | None, last: tuple[Tensor, Tensor, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """x and w. `last` holds x, T x and w of the step before. A whole solve leaves w as it is."""
        system, mu = self.objective.system, self.objective.mu
        x, tx, w = last
        # Derivatives assume exact solves.
        if self._rough is None or needs_graph(y, v, t, mu, *system.tensors):
            return self._exact(y, v, t, x, tx), w
        pull = over_weights(system.a.adjoint(w), system.weights)
        b = self._right_side(v - tx, None if t is None else t - x) + pull
        dx, dw = system.solve(Request(y - self.image(x) - mu * w, b, mu, self._rough, need_w=True))
        assert dw is not None
        return x + dx, w + dw

    def _exact(self, y: Tensor, v: Tensor, t: Tensor | None, x: Tensor, tx: Tensor) -> Tensor:
        def solve(y: Tensor, v: Tensor, t: Tensor | None) -> Tensor:
            return self.objective.solve(y, self._right_side(v, t), v if t is None else None, Limits())

        if self.objective.system.t is None:
            return solve(y, v, t)
        if needs_graph(x, tx, *self.objective.system.tensors):  # the result hardly depends on the last x
            x = x.detach()
            tx = self.transformed(x)
        return x + solve(y - self.image(x), v - tx, None if t is None else t - x)

    def image(self, x: Tensor) -> Tensor:
        """A x, packed."""
        return self.objective.system.a.apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀ y, for a packed y."""
        return self.objective.system.a.adjoint(y)

    def transformed(self, x: Tensor) -> Tensor:
        return x if self._transform is None else self._transform(x)

    def _right_side(self, v: Tensor, t: Tensor | None) -> Tensor:
        """The b of `System`: Tᵀ v, and the pull towards t."""
        b = self.objective.right_side(v)
        return b if t is None else torch.add(b, t, alpha=BOX) / self._unit
