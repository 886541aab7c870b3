"""The operator interface, and what the built-in operators share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor, nn

from fsr_torch._checks import check_images, check_size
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
        exact = working(x)
        return self._linear(tuple(x.shape[2:]), exact).apply(exact).to(x.dtype)

    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        check_images("y", y)
        exact = working(y)
        size = self._size(y) if size is None else check_size(size, y.ndim - 2)
        linear = self._linear(size, exact)
        if linear.low != y.shape:
            raise ValueError(
                f"size {size} degrades to {linear.low[2:]}, but y's size is {tuple(y.shape[2:])}; "
                f"expected a size such as {self._size(y)}"
            )
        return linear.adjoint(exact).to(y.dtype)

    @abstractmethod
    def _linear(self, size: Size, like: Tensor) -> Linear:
        """A for pictures of `size`, with the batch, channels, dtype and device of `like`."""

    @abstractmethod
    def _size(self, y: Tensor) -> Size:
        """The size of x that y implies."""

    @abstractmethod
    def _grids(self, size: Size) -> tuple[Grid, ...]:
        """Where y's samples lie on each axis of x."""
