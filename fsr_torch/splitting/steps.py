"""The x-step of ADMM."""

import torch
from torch import Tensor

from fsr_torch._tensors import needs_graph
from fsr_torch.closed_form.observation import Observation
from fsr_torch.closed_form.problem import Problem, weighted
from fsr_torch.core.autograd.system import System
from fsr_torch.core.solvers.base import over_ratios
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.transforms.base import Transform

BOX = 0.3
"""The μ of the splitting for bounds, over that of the regulariser."""


class XStep:
    """Solves min ‖y − A x‖² + μ‖T x − v‖² + μ·BOX‖x − t‖² again and again, for pictures like x.

    Where a solve takes iterations, each goes on from the last, and shrinks its residual by `reduction`.
    """

    def __init__(
        self,
        observed: Observation,
        transform: Transform | None,
        mu: Tensor,
        x: Tensor,
        reduction: float,
        bounded: bool,
    ) -> None:
        self._transform, mu = weighted(transform, mu)
        shift = BOX if bounded else 0
        # Where TᵀT is the identity, the bounds only scale μ.
        self._unit = 1 + shift if self._transform is None or self._transform._is_orthogonal else 1
        self.problem = problem = Problem(observed, self._transform, mu * self._unit, x, Limits(), shift)
        self._mu = problem.mu
        self._rough = None
        if not problem.is_exact(x):
            self._rough = System(problem.linear, problem.system.penalty, Limits(tol=reduction), shift)

    def scale_mu(self, factor: float) -> None:
        """From now on, μ is that many times the one it was made with."""
        self.problem.mu = self._mu * factor

    def __call__(
        self, y: Tensor, v: Tensor, t: Tensor | None, last: tuple[Tensor, Tensor, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """x and w. `last` holds x, T x and w of the step before. A whole solve leaves w as it is."""
        problem, rough = self.problem, self._rough
        x, tx, w = last
        # Derivatives assume exact solves.
        if rough is None or needs_graph(y, v, t, problem.mu, problem.ratios, *rough.tensors):
            return problem.solve(y, self._right_side(v, t), v if t is None else None), w
        pull = over_ratios(problem.linear.adjoint(w, problem.linear.tensors), problem.ratios)
        b = self._right_side(v - tx, None if t is None else t - x) + pull
        residual = y - problem.image(x) - problem.mu * w
        dx, dw = rough.solve(True, residual, b, problem.mu, problem.ratios, None, *rough.tensors)
        assert dw is not None
        return x + dx, w + dw

    def transformed(self, x: Tensor) -> Tensor:
        return x if self._transform is None else self._transform(x)

    def _right_side(self, v: Tensor, t: Tensor | None) -> Tensor:
        """The b of `System`: Tᵀ v, and the pull towards t."""
        b = v if self._transform is None else self._transform.adjoint(v)
        return b if t is None else torch.add(b, t, alpha=BOX) / self._unit
