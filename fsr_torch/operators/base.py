"""The operator interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from fsr_torch._checks import check_images, check_size, per_plane
from fsr_torch._modes import eager
from fsr_torch._tensors import no_autocast, working
from fsr_torch.core.autograd.system import System
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.custom import Custom


class Degradation(nn.Module, ABC):
    """A linear map A from sharp pictures to observed ones.

    A subclass defines `forward` (A) and `adjoint` (Aᵀ). Every solver then accepts it, and inverts A Aᵀ + μ by
    conjugate gradients. One that also defines `gram_inverse` needs no iterations, and its solve compiles,
    maps and exports if its methods do. Gradients reach its parameters, buffers and tensor attributes.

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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        latest = next(vars(base) for base in cls.__mro__ if {"forward", "gram_inverse"} & set(vars(base)))
        cls._inverts = "gram_inverse" in latest and cls.gram_inverse is not Degradation.gram_inverse

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """A x, for x of shape (B, C, H, W) or (B, C, D, H, W)."""

    @abstractmethod
    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        """Aᵀ y. `size` is x's (H, W) or (D, H, W), for when several sizes give y's."""

    def gram_inverse(self, r: Tensor, mu: float | Tensor, size: Sequence[int] | None = None) -> Tensor:
        """(A Aᵀ + μ)⁻¹ r, for r of y's shape.

        The solvers pass μ as a tensor that broadcasts to (B, C, 1, 1).
        """
        check_images("r", r)
        size = None if size is None else check_size(size, r.ndim - 2)
        return _iterate(self, working(r), per_plane("mu", mu, working(r)), size).to(r.dtype)


@eager("gram_inverse by conjugate gradients")
def _iterate(op: Degradation, r: Tensor, mu: Tensor, size: Sequence[int] | None) -> Tensor:
    zeros = r.new_zeros(op.adjoint(r, size=size).shape)
    system = System(Custom(op, tuple(zeros.shape), exact=False), None, Limits())
    with no_autocast(r):
        w = system.solve(True, r, zeros, mu, None, *system.tensors)[1]
    assert w is not None
    return w
