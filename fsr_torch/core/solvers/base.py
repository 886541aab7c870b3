"""What every solver takes and returns.

They all solve the optimality equations of min ‖y − A x‖² + μ ρ (xᵀM x − 2 bᵀx):

    ρ (M x − b) = Aᵀ w      and      μ w = y − A x

Without a transform, M is the identity and b the prior. With one, M = TᵀT + ε and b = Tᵀ prior.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from fsr_torch.core.solvers.cg import Limits
from fsr_torch.native.fourier import ClosedForm


class Request(NamedTuple):
    """All that changes from one solve to the next."""

    y: Tensor | None
    """None is 0."""
    b: Tensor
    """Shaped as x."""
    mu: Tensor
    """One for each linear system: (B|1, C|1, 1, 1), or (B|1, 1, 1, 1) where channels mix."""
    ratios: Tensor | None
    """ρ, at most 1: the rest of a μ that differs within one system, (B|1, C, 1, 1) or a map. None is 1."""
    limits: Limits
    need_w: bool


class Solution(NamedTuple):
    x: Tensor
    w: Tensor | None
    """The residual over μ, shaped as y. It may be left out unless the request needs it."""


class Solver(ABC):
    exact = False
    """Whether it takes no iterations."""
    native: ClosedForm | None = None
    """The whole solve as one native call, if it is that."""

    @abstractmethod
    def solve(self, request: Request) -> Solution:
        """It changes none of the request's tensors, and returns none of them."""

    def invert_gram(self, request: Request) -> Tensor:
        """w, for a request whose b is 0. A solver may have a shortcut."""
        w = self.solve(request._replace(need_w=True)).w
        assert w is not None
        return w


Inverse = Callable[[Tensor, Tensor, Tensor | None], Tensor]
"""A preconditioner. It takes a residual, μ and ρ, and returns a new tensor."""


def times_ratios(x: Tensor, ratios: Tensor | None) -> Tensor:
    return x if ratios is None else x * ratios


def over_ratios(x: Tensor, ratios: Tensor | None) -> Tensor:
    return x if ratios is None else x / ratios
