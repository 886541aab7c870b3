"""The updates of one splitting u = L x in `admm`.

With the scaled dual d, an iteration is

    u = prox(L x + d)
    d = d + r (L x − u)
    x = the closed form, which pulls L x towards u − d
    d = d + s (L x − u)

This is symmetric ADMM (He et al. 2016). The methods differ only in the steps r and s of the dual.
"""

from typing import NamedTuple

from torch import Tensor


class DualSteps(NamedTuple):
    after_prox: bool
    """Whether r is 1 or 0."""
    after_solve: float
    """s"""


HALF_QUADRATIC = DualSteps(False, 0)


def relaxed(relaxation: float) -> DualSteps:
    """The paper's ADMM, over-relaxed by a factor from 1 to 2."""
    return DualSteps(True, relaxation - 1)


class Splitting(NamedTuple):
    image: Tensor
    """L x"""
    u: Tensor
    dual: Tensor | None = None
    """None is 0."""
    gap: Tensor | None = None
    """L x − u, after a solve."""

    def for_prox(self) -> Tensor:
        return self.image if self.dual is None else self.image + self.dual

    def after_prox(self, v: Tensor, u: Tensor, steps: DualSteps) -> "Splitting":
        """u is the prox of v, which `for_prox` gave."""
        return Splitting(self.image, u, v - u if steps.after_prox else self.dual)

    def for_solve(self) -> Tensor:
        return self.u if self.dual is None else self.u - self.dual

    def after_solve(self, image: Tensor, steps: DualSteps) -> "Splitting":
        gap = image - self.u
        dual = self.dual
        if step := steps.after_solve:
            dual = gap * step if dual is None else dual.add(gap, alpha=step)
        return Splitting(image, self.u, dual, gap)
