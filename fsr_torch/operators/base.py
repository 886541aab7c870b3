"""The operator interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch._checks import check_images, check_size, per_plane
from fsr_torch._modes import eager
from fsr_torch._tensors import no_autocast, stand_in, with_axes, working
from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.autograd.system import Inputs, System
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.custom import Custom


class Degradation(nn.Module, ABC):
    """A linear map A from sharp pictures to observed ones. `a @ b` is b followed by a.

    A subclass defines `forward` (A) and `adjoint` (Aᵀ). Every solver then accepts it, and takes conjugate
    gradients. One that also defines `gram_inverse` needs no iterations, and its solve compiles, maps and
    exports if its methods do. Gradients reach its parameters, buffers and tensor attributes. For a map that
    commutes with shifts, `Periodic` is exact and needs neither method.

    Example:
        >>> class Average(fsr.Degradation):
        ...     def forward(self, x):
        ...         return torch.nn.functional.avg_pool2d(x, 2)
        ...     def adjoint(self, y, size=None):
        ...         return torch.nn.functional.interpolate(y, scale_factor=2) / 4
        ...     def gram_inverse(self, r, mu, size=None):
        ...         return r / (1 / 4 + mu)
        >>> fsr.solve(torch.rand(1, 3, 8, 8), None, Average(), mu=1e-3).shape
        torch.Size([1, 3, 16, 16])
    """

    _inverts = False
    """Whether its class has a `gram_inverse` that was written for this `forward`."""
    _is_builtin = False
    """Whether the library knows what it does. A subclass may have changed the map or its inverse."""
    _can_prepare = False
    """Whether its `_settings()`, and any `kernel`, are all that its solve depends on."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        latest = next(vars(base) for base in cls.__mro__ if {"forward", "gram_inverse"} & set(vars(base)))
        cls._inverts = "gram_inverse" in latest and cls.gram_inverse is not Degradation.gram_inverse

    @abstractmethod
    def forward(self, x: Tensor) -> Any:
        """A x, for x of shape (B, C, H, W) or (B, C, D, H, W)."""

    @abstractmethod
    def adjoint(self, y: Any, size: Sequence[int] | None = None) -> Tensor:
        """Aᵀ y. `size` is x's (H, W) or (D, H, W), for when several sizes give y's."""

    def gram_inverse(self, r: Any, mu: float | Tensor, size: Sequence[int] | None = None) -> Any:
        """(A Aᵀ + μ)⁻¹ r, for r of y's shape.

        The solvers pass μ as a tensor that broadcasts to (B, C, 1, 1). It differs between channels only if
        the operator keeps them apart.
        """
        check_images("r", r)
        return _iterate(self, working(r), mu, size).to(r.dtype)

    def __matmul__(self, inner: "Degradation") -> "Degradation":
        from fsr_torch.operators.composed import compose  # which is a subclass

        return compose(self, inner) if isinstance(inner, Degradation) else NotImplemented


@eager("gram_inverse by conjugate gradients")
def _iterate(op: Degradation, r: Tensor, mu: float | Tensor, size: Sequence[int] | None) -> Tensor:
    mu = per_plane("mu", mu, r)
    x = stand_in(op.adjoint(r, size=None if size is None else check_size(size, r.ndim - 2)).shape, r)
    linear = Custom(op, x, exact=False)
    if r.ndim > x.ndim and mu.shape[1] > 1:  # r's first two axes after the batch become one
        mu = mu.expand(-1, -1, r.shape[2], -1, -1)
    return gram_solution(linear, with_axes(r, x.ndim), with_axes(mu, x.ndim), x).view(r.shape)


def gram_solution(linear: Linear, r: Tensor, mu: Tensor, x: Tensor) -> Tensor:
    """(A Aᵀ + μ)⁻¹ r, for pictures like x. Here μ belongs to r, and is (B|1, C|1, 1, 1)."""
    inputs = Inputs(r, torch.zeros_like(x), mu)
    if linear.mixes_channels and mu.shape[1] > 1:  # a confidence of 1/μ puts it on y's side
        inputs = inputs._replace(mu=torch.ones_like(mu[:1, :1]), confidence=(1 / mu).expand_as(r))
    with no_autocast(r):
        w = dispatch.solve(System(linear, None, Limits()), inputs, need_w=True).w
    assert w is not None
    return w
