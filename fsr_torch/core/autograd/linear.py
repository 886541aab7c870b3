"""An operator at one size, as autograd sees it: a function of its tensors, with derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from ctypes import CDLL
from typing import Any, TypeVar

import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch._cache import Cache
from fsr_torch._compat import is_exporting, may_transform
from fsr_torch._tensors import Size, cast, needs_graph, no_autocast, spatial
from fsr_torch.core.autograd.batching import into_batch
from fsr_torch.core.geometry import Layout
from fsr_torch.core.matrices.blur import Blur, Matrix, Resampling
from fsr_torch.core.matrices.frames import Stack

T = TypeVar("T")
Pairs = Sequence[tuple[Tensor, Tensor]]
W, X, KERNEL = range(3)
"""The factors of ⟨w, A x⟩."""


class Linear(ABC):
    tensors: tuple[Tensor, ...]
    """What A depends on. Under `torch.func` and in backward, others stand in their place."""

    @abstractmethod
    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Matrix:
        """For pictures with x's dtype and device."""

    @abstractmethod
    def apply(self, x: Tensor, tensors: Sequence[Tensor] | None = None) -> Tensor:
        """A x, with derivatives."""

    @abstractmethod
    def adjoint(self, w: Tensor, tensors: Sequence[Tensor] | None = None) -> Tensor:
        """Aᵀ w, with derivatives."""

    @abstractmethod
    def gradients(
        self, pairs: Pairs, tensors: Sequence[Tensor], needs: Sequence[bool]
    ) -> list[Tensor | None]:
        """Of Σ ⟨w, A x⟩ over the pairs (w, x), by the tensors that need one."""

    def remember(self, x: Tensor, key: Hashable, build: Callable[[], T], tensors: Sequence[Tensor]) -> T:
        """`build()`, which an operator may keep for as long as its tensors stay the same."""
        return build()


class Builtin(Linear):
    """A layout, with a kernel if it is a blur's, and with offsets too for frames."""

    def __init__(self, layout: Layout, tensors: Sequence[Tensor], cache: Cache) -> None:
        self.layout, self.tensors, self._cache = layout, tuple(tensors), cache
        self._last: tuple[Hashable, Sequence[Tensor], Matrix] | None = None

    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Matrix:
        if is_exporting():
            return self._build(x, tensors, None)
        # Backward reuses this, even where the cache cannot vouch for a learned kernel.
        key, last = (library := native.kernel_for(x), x.dtype), self._last
        if last is None or last[0] != key or any(a is not b for a, b in zip(last[1], tensors, strict=True)):
            matrix = self.remember(x, library, lambda: self._build(x, tensors, library), tensors)
            last = self._last = key, tensors, matrix
        return last[2]

    def remember(self, x: Tensor, key: Hashable, build: Callable[[], T], tensors: Sequence[Tensor]) -> T:
        return self._cache.get(x, (self.layout, key), build, tensors)

    def apply(self, x: Tensor, tensors: Sequence[Tensor] | None = None) -> Tensor:
        return self.derivative(W, None, x, *(self.tensors if tensors is None else tensors))

    def adjoint(self, w: Tensor, tensors: Sequence[Tensor] | None = None) -> Tensor:
        return self.derivative(X, w, None, *(self.tensors if tensors is None else tensors))

    def gradients(
        self, pairs: Pairs, tensors: Sequence[Tensor], needs: Sequence[bool]
    ) -> list[Tensor | None]:
        found: list[Tensor | None] = [None] * len(tensors)
        if needs and needs[0]:
            first, *rest = (self.derivative(KERNEL, w, x, *tensors) for w, x in pairs)
            found[0] = sum(rest, first)
        return found

    def derivative(self, by: int, *factors: Any) -> Tensor:
        """Of ⟨w, A x⟩ by one of (w, x, kernel). That w or x may be None; of that kernel, the shape counts."""
        if not is_exporting() and (needs_graph(*factors) or may_transform()):
            return _Product.apply(self, by, *factors)
        return self.product(by, *factors)

    def product(self, by: int, w: Any, x: Any, *tensors: Tensor) -> Tensor:
        """The same, hidden from autograd."""
        v = w if by == X else x
        with no_autocast(v):
            products = self.matrix(v, tensors).products
            if by != KERNEL:
                return products.apply(x) if by == W else products.adjoint(w)
            gradient = products.gradient(w, x)
            return cast(gradient.flip(spatial(gradient)).reshape(tensors[0].shape), tensors[0].dtype)

    def shape(self, by: int, w: Any, x: Any, *tensors: Tensor) -> Size:
        """That of the product."""
        if by == KERNEL:
            return tuple(tensors[0].shape)
        return (*x.shape[:2], *self.layout.low) if by == W else (*w.shape[:2], *self.layout.high)

    def _build(self, x: Tensor, tensors: Sequence[Tensor], library: CDLL | None) -> Matrix:
        if not tensors:
            return Resampling(self.layout, x, library)
        kernel = tensors[0] if tensors[0].ndim == x.ndim else tensors[0][None, None]
        stencil = cast(kernel.flip(spatial(kernel)), x.dtype)
        if self.layout.kind == "frames":
            return Stack(self.layout, stencil, tensors[1], library)
        return Blur(self.layout, stencil, library)


class _Product(torch.autograd.Function):
    """⟨w, A x⟩ is linear in each of w, x and the kernel, so each product's derivatives are the others."""

    @staticmethod
    def forward(linear: Builtin, by: int, *factors: Any) -> Tensor:
        # Detached, because autograd forbids in-place work on a Function's output that is a view.
        return linear.product(by, *factors).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.linear, ctx.by, *factors = inputs
        ctx.save_for_forward(*factors)
        if ctx.by != KERNEL and not any(ctx.needs_input_grad[2 + KERNEL :]):
            factors[:KERNEL] = None, None  # so the caller may overwrite them
        ctx.save_for_backward(*factors)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        factors = _replaced(ctx.saved_tensors, ctx.by, g)
        needs = [need and i != ctx.by for i, need in enumerate(ctx.needs_input_grad[2:])]
        derivatives = (
            ctx.linear.derivative(i, *(factors if i == KERNEL else _replaced(factors, i, None)))
            if need
            else None
            for i, need in enumerate(needs)
        )
        return None, None, *derivatives

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        moving = [(i, t) for i, t in enumerate(tangents[2:]) if t is not None and i != ctx.by and i <= KERNEL]
        first, *rest = (ctx.linear.derivative(ctx.by, *_replaced(ctx.saved_tensors, i, t)) for i, t in moving)
        return sum(rest, first)

    @staticmethod
    def vmap(info: Any, dims: Any, linear: Builtin, by: int, *factors: Any) -> tuple[Tensor, int]:
        merged = into_batch(info.batch_size, dims[2:], factors, shared=() if by == KERNEL else (KERNEL,))
        result = linear.derivative(by, *merged).unflatten(0, (info.batch_size, -1))
        if by == KERNEL:
            shape = [n for axis, n in enumerate(factors[by].shape) if axis != dims[2 + by]]
            result = result.sum_to_size(info.batch_size, *shape)
        return result, 0


def _replaced(factors: Sequence[Any], index: int, value: Tensor | None) -> list[Any]:
    return [value if i == index else factor for i, factor in enumerate(factors)]


def gradients_of(
    function: Callable[..., Tensor], tensors: Sequence[Tensor], needs: Sequence[bool]
) -> list[Tensor | None]:
    """A number's partial derivatives by those of its arguments that need one, through autograd."""
    if not any(needs):
        return [None] * len(tensors)
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # What the function closes over may depend on the tensors too. Fresh aliases leave those paths out.
        aliases = [t.view_as(t) if need else t for t, need in zip(tensors, needs, strict=True)]
        value = function(*aliases)
    if not value.requires_grad:
        return [None] * len(tensors)
    wanted = [alias for alias, need in zip(aliases, needs, strict=True) if need]
    found = iter(torch.autograd.grad(value, wanted, create_graph=create_graph, allow_unused=True))
    return [next(found) if need else None for need in needs]
