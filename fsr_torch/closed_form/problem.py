"""An observation, its operator and a transform, set up once for any number of solves."""

import torch
from torch import Tensor

from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.system import System
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import linearize
from fsr_torch.transforms.base import Transform


class Problem:
    def __init__(
        self,
        y: Tensor,
        op: Degradation,
        transform: Transform | None,
        x: Tensor,
        limits: Limits,
        shift: float = 0,
    ) -> None:
        """x is any picture of the result's shape. `shift` times the identity is added to a penalty's TᵀT."""
        self.transform, self.linear = transform, linearize(op, y, x)
        if (penalty := None if transform is None else transform._penalty(x)) is not None:
            penalty.shift = shift
        self.system = System(self.linear, penalty, limits)

    def solve(
        self, y: Tensor, b: Tensor, mu: Tensor, v: Tensor | None, confidence: Tensor | None = None
    ) -> Tensor:
        """The x that minimises Σ confidence·(y − A x)² + μ‖T x − v‖², given b = Tᵀ v.

        b alone does without v.
        """
        transform = self.transform
        if v is None or transform is None or not transform._ill_conditioned or b.dtype == torch.float64:
            return dispatch.solve(self.system, y, b, mu, confidence)[0]
        # The inverse of TᵀT would magnify b's rounding. So start from the x that fits v, and correct that.
        start, rest = transform._invert(v)
        return start + dispatch.solve(self.system, y - self.linear.apply(start), rest, mu, confidence)[0]


def precise(y: Tensor, transform: Transform | None) -> Tensor:
    """y in the dtype that the solve runs in. Only a CPU has float64 at little cost."""
    return y.double() if transform is not None and transform._ill_conditioned and y.is_cpu else y
