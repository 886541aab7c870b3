"""Solvers that rewrite a request for another solver, and then its solution."""

from torch import Tensor

from fsr_torch.core.products.channels import mix
from fsr_torch.core.solvers.base import Request, Solution, Solver


class Substitution(Solver):
    def __init__(self, inner: Solver) -> None:
        self._inner = inner
        self.exact = inner.exact


class WithConfidence(Substitution):
    """The inner solver is that of √c A. This one takes y and returns w without the factor √c."""

    def __init__(self, inner: Solver, root: Tensor) -> None:
        super().__init__(inner)
        self._root = root

    def solve(self, request: Request) -> Solution:
        x, w = self._inner.solve(request if request.y is None else request._replace(y=self._root * request.y))
        return Solution(x, None if w is None else self._root * w)


class ByChannel(Substitution):
    """For an A that turns out to keep the channels apart, so that each can simply have its own μ."""

    def solve(self, request: Request) -> Solution:
        ratios = request.ratios
        assert ratios is not None
        x, w = self._inner.solve(request._replace(mu=request.mu * ratios, ratios=None))
        return Solution(x, None if w is None else w * ratios)


class Rotated(Substitution):
    """The inner solver sees x's channels, and perhaps y's, in an orthonormal `basis`, (B|1, C, C)."""

    def __init__(self, inner: Solver, basis: Tensor, y_too: bool) -> None:
        super().__init__(inner)
        self._basis = basis
        self._y_too = y_too

    def solve(self, request: Request) -> Solution:
        y = request.y
        if self._y_too and y is not None:
            y = mix(self._basis.mT, y)
        x, w = self._inner.solve(request._replace(y=y, b=mix(self._basis.mT, request.b)))
        if self._y_too and w is not None:
            w = mix(self._basis, w)
        return Solution(mix(self._basis, x), w)
