"""What the built-in operators share: each describes itself to the core as a layout and a kernel."""

from abc import abstractmethod
from collections.abc import Sequence

from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._checks import check_images, check_size, per_plane
from fsr_torch._tensors import Size, no_autocast, working
from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.linear import Builtin
from fsr_torch.core.autograd.system import System
from fsr_torch.core.geometry import Layout
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation


class BuiltinDegradation(Degradation):
    def __init__(self) -> None:
        super().__init__()
        self._cache = Cache()

    def forward(self, x: Tensor) -> Tensor:
        check_images("x", x)
        return self._unpacked(dispatch.multiply(self._linear(tuple(x.shape[2:]), x), x))

    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        check_images("y", y)
        y = self._packed(y)
        return dispatch.multiply(self._linear_onto(y, size), y, transposed=True)

    def gram_inverse(self, r: Tensor, mu: float | Tensor, size: Sequence[int] | None = None) -> Tensor:
        if type(self).forward is not BuiltinDegradation.forward:
            return super().gram_inverse(r, mu, size)
        check_images("r", r)
        y = self._packed(working(r))
        linear = self._linear_onto(y, size)
        zeros = y.new_zeros(*y.shape[:2], *linear.layout.high)
        with no_autocast(y):
            w = dispatch.solve(System(linear, None, Limits()), y, zeros, per_plane("mu", mu, y), need_w=True)[
                1
            ]
        assert w is not None
        return self._unpacked(w).to(r.dtype)

    def _linear(self, size: Size, x: Tensor) -> Builtin:
        """A for pictures of `size`, with x's batch, channels and device."""
        return Builtin(self._layout(size), self._tensors(x), self._cache)

    def _linear_onto(self, y: Tensor, size: Sequence[int] | None) -> Builtin:
        size = self._size(y) if size is None else check_size(size, y.ndim - 2)
        linear = self._linear(size, y)
        if linear.layout.low != y.shape[2:]:
            raise ValueError(
                f"size {size} degrades to {linear.layout.low}, but y's size is {tuple(y.shape[2:])}; "
                f"expected a size such as {self._size(y)}"
            )
        return linear

    def _packed(self, y: Tensor) -> Tensor:
        """y as the core takes it, with x's batch and channels first. The methods below get it so."""
        return y

    def _unpacked(self, y: Tensor) -> Tensor:
        return y

    def _aligned(self, x: Tensor) -> Tensor:
        """The middle frame's interpolation on the layout's grid, moved to where that frame really lies."""
        return x

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        """What the layout leaves open, checked against x's batch, channels and device."""
        return ()

    @abstractmethod
    def _layout(self, size: Size) -> Layout:
        """For sharp pictures of `size`."""

    @abstractmethod
    def _size(self, y: Tensor) -> Size:
        """The size of x that y implies."""
