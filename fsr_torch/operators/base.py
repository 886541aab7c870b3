"""The operator interface, and what the built-in operators share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor, nn

from fsr_torch._checks import check_images, check_size
from fsr_torch._modes import tracing
from fsr_torch._precision import for_routes
from fsr_torch._tensors import Size, working
from fsr_torch.operators.cache import Cache
from fsr_torch.operators.filters import Grid
from fsr_torch.operators.linear import Linear


class Degradation(nn.Module, ABC):
    """A linear map A from sharp pictures to observed ones.

    A subclass defines `forward` (A) and `adjoint` (Aᵀ). Every solver then accepts it, and inverts A Aᵀ + μ by
    conjugate gradients. Gradients reach its parameters, buffers and tensor attributes.

    Example:
        >>> class Average(fsr.Degradation):
        ...     def forward(self, x):
        ...         return torch.nn.functional.avg_pool2d(x, 2)
        ...     def adjoint(self, y, size=None):
        ...         return torch.nn.functional.interpolate(y, scale_factor=2) / 4
        >>> fsr.solve(torch.rand(1, 3, 8, 8), None, Average(), mu=1e-3).shape
        torch.Size([1, 3, 16, 16])
    """

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """A x, for x of shape (B, C, H, W) or (B, C, D, H, W)."""

    @abstractmethod
    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        """Aᵀ y. `size` is x's (H, W) or (D, H, W), for when several sizes give y's."""


class Routed(Degradation):
    """An operator that has routes of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._cache = Cache()

    def forward(self, x: Tensor) -> Tensor:
        check_images("x", x)
        return self._product(x, tuple(x.shape[2:]), False)

    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        check_images("y", y)
        size = self._size(y) if size is None else check_size(size, y.ndim - 2)
        if (low := self._low(size, y)) != y.shape:
            raise ValueError(
                f"size {size} degrades to {low[2:]}, but y's size is {tuple(y.shape[2:])}; "
                f"expected a size such as {self._size(y)}"
            )
        return self._product(y, size, True)

    def _product(self, v: Tensor, size: Size, transposed: bool) -> Tensor:
        if tracing():
            from fsr_torch.tracing import product

            return product(self, working(v), size, transposed).to(v.dtype)
        exact = for_routes(v)
        linear = self._linear(size, exact)
        return (linear.adjoint(exact) if transposed else linear.apply(exact)).to(v.dtype)

    def _low(self, size: Size, like: Tensor) -> Size:
        """The shape of A x, for pictures of `size` with the batch and channels of `like`."""
        return (*like.shape[:2], *(grid.samples for grid in self._grids(size)))

    @abstractmethod
    def _blueprint(self) -> tuple[object, ...]:
        """The arguments after the kernel that build it."""

    @abstractmethod
    def _linear(self, size: Size, like: Tensor) -> Linear:
        """A for pictures of `size`, with the batch, channels, dtype and device of `like`."""

    @abstractmethod
    def _size(self, y: Tensor) -> Size:
        """The size of x that y implies."""

    @abstractmethod
    def _grids(self, size: Size) -> tuple[Grid, ...]:
        """Where y's samples lie on each axis of x."""
