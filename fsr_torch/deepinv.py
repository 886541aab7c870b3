"""Our operators inside deepinv. It needs the `deepinv` extra."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch._checks import per_sample, real
from fsr_torch._tensors import working
from fsr_torch.closed_form.functional import solve
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.interface import check_operator

try:
    from deepinv.physics import LinearPhysics
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"fsr_torch.deepinv needs {error.name}; install it with `pip install deepinv`", name=error.name
    ) from error

__all__ = ["Physics"]


class Physics(LinearPhysics):  # type: ignore[misc]
    """A `LinearPhysics` whose `prox_l2` is the closed form.

    As with deepinv's `Downsampling`, a `filter=` passed to any method replaces the kernel from then on.

    Args:
        op: Any `fsr.Degradation`.
        size: The (H, W) of x, where y's size and the scale do not imply it.
        **kwargs: For `LinearPhysics`, such as `noise_model`.
    """

    def __init__(self, op: Degradation, size: Sequence[int] | None = None, **kwargs: Any) -> None:
        check_operator(op)
        super().__init__(**kwargs)
        self.op, self.size = op, size

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        self.update_parameters(**kwargs)
        return self.op(x)

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        self.update_parameters(**kwargs)
        return self.op.adjoint(y, size=self.size)

    def prox_l2(
        self, z: Tensor | float | None, y: Tensor, gamma: float | Tensor, *_: Any, **kwargs: Any
    ) -> Tensor:
        """argmin γ‖A x − y‖² + ‖x − z‖². The options of deepinv's iterative solvers have no effect."""
        self.update_parameters(**kwargs)
        if not isinstance(z, Tensor):
            z = torch.full_like(self.A_adjoint(y), z or 0)
        if not isinstance(gamma, Tensor):
            return solve(y, z, self.op, 1 / real("gamma", gamma, above=0))
        return solve(y, z, self.op, per_sample("gamma", 1 / gamma, working(y)))

    def A_dagger(self, y: Tensor, *_: Any, **kwargs: Any) -> Tensor:
        """The least-squares solution of least norm, with deepinv's γ of 1e8."""
        return self.prox_l2(0.0, y, 1e8, **kwargs)

    def update_parameters(self, filter: Tensor | None = None, factor: object = None, **kwargs: Any) -> None:
        if factor is not None:
            raise ValueError(
                f"the scale is the operator's, got factor={factor}; build a Physics for each scale"
            )
        if filter is None:
            return
        if not isinstance(op := self.op, BlurDownsample):
            raise ValueError(
                f"{type(op).__name__} has no kernel for filter= to replace; use fsr.BlurDownsample"
            )
        if filter is not op.kernel:
            self.op = BlurDownsample(filter, op.scale, op.padding, op.offset)
