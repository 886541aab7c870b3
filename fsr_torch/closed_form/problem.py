"""An observation, its operator and a transform, set up once for any number of solves."""

import torch
from torch import Tensor

from fsr_torch.core import dispatch
from fsr_torch.core.cg import Limits
from fsr_torch.core.system import System
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import linearize
from fsr_torch.transforms.base import Transform


class Problem:
    def __init__(
        self, y: Tensor, op: Degradation, transform: Transform | None, x: Tensor, limits: Limits
    ) -> None:
        """x is any picture of the result's shape."""
        self.y, self.transform, self.linear = y, transform, linearize(op, y, x)
        self.system = System(self.linear, None if transform is None else transform._penalty(x), limits)

    def solve(self, b: Tensor, mu: Tensor, v: Tensor | None) -> Tensor:
        """The x that minimises ‖y − A x‖² + μ‖T x − v‖², given b = Tᵀ v too."""
        transform = self.transform
        if v is None or transform is None or not transform._ill_conditioned or b.dtype == torch.float64:
            return dispatch.solve(self.system, self.y, b, mu)[0]
        # The inverse of TᵀT would magnify b's rounding. So start from the x that fits v, and correct that.
        start, rest = transform._invert(v)
        return start + dispatch.solve(self.system, self.y - self.linear.apply(start), rest, mu)[0]


def precise(y: Tensor, transform: Transform | None) -> Tensor:
    """y in the dtype that the solve runs in. Only a CPU has float64 at little cost."""
    return y.double() if transform is not None and transform._ill_conditioned and y.is_cpu else y
