"""What every solver takes and returns. The names are those of problem.py."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from fsr_torch.core.matrices.modes import BlockModes, Modes
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.core.solvers.problem import Problem


class Request(NamedTuple):
    """All that changes from one solve to the next."""

    y: Tensor | None
    """None is 0."""
    b: Tensor
    """Shaped as x."""
    mu: Tensor
    """One for each linear system: (B|1, C|1, 1, 1), or (B|1, 1, 1, 1) where channels mix."""
    limits: Limits = Limits()
    need_w: bool = False


class Solution(NamedTuple):
    x: Tensor
    w: Tensor | None
    """The residual over μ, shaped as y. It may be left out unless the request needs it."""


Choose = Callable[..., "Solver"]
"""`choose_solver`, for a solver that leaves a part of its problem to another."""


class Solver(ABC):
    """A way to solve the problems that it `claims`."""

    exact = False
    """Whether it takes no iterations."""

    @staticmethod
    @abstractmethod
    def claims(problem: Problem) -> bool:
        """Whether it can solve the problem. The chooser asks the faster solvers first."""

    def __init__(self, problem: Problem, choose: Choose) -> None:
        self._problem = problem

    def solve(self, request: Request) -> Solution:
        """The solution in the caller's variables. It changes no tensor of the request, and returns none."""
        of_x, of_y = self._problem.of_x, self._problem.of_y
        if not of_x and not of_y:
            return self._solve(request)
        y, b = request.y, request.b
        for basis in of_y:
            y = None if y is None else basis.forth(y)
        for basis in of_x:
            b = basis.forth(b)
        x, w = self._solve(request._replace(y=y, b=b))
        for basis in reversed(of_x):
            x = basis.back(x)
        w = w if request.need_w else None
        for basis in reversed(of_y):
            w = None if w is None else basis.back(w)
        return Solution(x, w)

    @abstractmethod
    def _solve(self, request: Request) -> Solution:
        """The same in the problem's own variables."""

    def lacks_digits(self, request: Request) -> bool:
        """Whether rounding in the request's dtype would spoil the solution."""
        return False

    def invert_gram(self, r: Tensor, mu: Tensor) -> Tensor:
        """(A (W M)⁻¹ Aᵀ + μ)⁻¹ r, which is the w for a b of 0."""
        zeros = r.new_zeros(len(r), *self._problem.x.shape[1:])
        w = self.solve(Request(r, zeros, mu, need_w=True)).w
        assert w is not None
        return w

    def modes(self, problem: Problem) -> Modes | None:
        """The eigenvalues that `Posterior` needs, of the problem as the chooser got it. None if unknown."""
        blocks = problem.unweighted.blocks()
        return None if blocks is None else BlockModes(blocks, problem.weights)


def times_weights(x: Tensor, weights: Tensor | None) -> Tensor:
    return x if weights is None else x * weights


def over_weights(x: Tensor, weights: Tensor | None) -> Tensor:
    return x if weights is None else x / weights
