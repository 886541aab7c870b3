"""One built-in operator, and the derivative rule of its three products."""

from collections.abc import Hashable, Sequence
from ctypes import CDLL
from typing import Any

import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch._cache import Cache
from fsr_torch._compat import is_exporting, may_transform, refuse_old_vmap
from fsr_torch._tensors import Size, cast, needs_graph, no_autocast, spatial
from fsr_torch.core.autograd.batching import into_batch
from fsr_torch.core.autograd.linear import Gradients, Linear, Pairs, total
from fsr_torch.core.geometry import Layout, blur_axes
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.matrices.blur import Blur
from fsr_torch.core.matrices.channels import ColourFilter, Mix
from fsr_torch.core.matrices.frames import ShiftedBlurs
from fsr_torch.core.matrices.resampling import Resampling
from fsr_torch.core.matrices.responses import Responses, check_answers, with_probes

W, X, KERNEL = range(3)
"""The factors of ⟨w, A x⟩. The kernel is the first tensor: a blur's, a matrix of channels, or responses."""
ELEMENTARY = 0
"""How its integers begin."""


class Elementary(Linear):
    """A layout, with the tensors that its kind has. Frames have whole offsets after their kernel."""

    def __init__(self, layout: Layout, tensors: Sequence[Tensor], cache: Cache) -> None:
        self.key = self.layout = layout
        self.tensors = tuple(tensors)
        self.cache = cache
        self.mixes_channels = len(layout.channels) > 0
        self.frames = layout.frames if layout.kind == "frames" else 0
        self.is_costly = layout.kind != "blur"
        self._last: tuple[Hashable, Sequence[Tensor], Matrix] | None = None

    def low_shape(self, shape: Sequence[int]) -> Size:
        return shape[0], self.layout.channels[1] if self.mixes_channels else shape[1], *self.layout.low

    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Matrix:
        if is_exporting():
            return self._build(x, tensors, None)
        # Backward reuses the last one, even where the cache cannot vouch for a learned kernel.
        library = native.kernel_for(x)
        key, last = (library, x.dtype), self._last
        if last is None or last[0] != key or any(a is not b for a, b in zip(last[1], tensors, strict=True)):
            costly = self.layout.kind in ("frames", "responses")  # the host reads their tensors
            matrix = self.remember(x, library, lambda: self._build(x, tensors, library), tensors, costly)
            last = self._last = key, tensors, matrix
        return last[2]

    def apply(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        return self.derivative(W, None, x, *tensors)

    def adjoint(self, w: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        return self.derivative(X, w, None, *tensors)

    def gradients(self, pairs: Pairs, tensors: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        found: Gradients = [None] * len(tensors)
        if needs and needs[0]:
            found[0] = total(self.derivative(KERNEL, w, x, *tensors) for w, x in pairs)
        return found

    def tangents(
        self, w: Tensor, x: Tensor, tensors: Sequence[Tensor], moves: Sequence[Tensor | None]
    ) -> tuple[Tensor, Tensor] | None:
        if not moves or moves[0] is None:
            return None
        moved = moves[0], *tensors[1:]
        return self.apply(x, moved), self.adjoint(w, moved)

    def integers(self) -> list[int]:
        return [ELEMENTARY, len(self.tensors), *self.layout.integers()]

    def derivative(self, by: int, *factors: Any) -> Tensor:
        """Of ⟨w, A x⟩ by one of (w, x, kernel). That w or x may be None; of that kernel, the shape counts."""
        if not is_exporting() and (needs_graph(*factors) or may_transform()):
            return _Product.apply(self, by, *factors)
        return self.product(by, *factors)

    def product(self, by: int, w: Any, x: Any, *tensors: Tensor) -> Tensor:
        """The same, hidden from autograd."""
        picture = w if by == X else x
        with no_autocast(picture):
            products = self.matrix(picture, tensors).products
            if by != KERNEL:
                return products.apply(x) if by == W else products.adjoint(w)
            gradient = products.gradient(w, x)
        if self.layout.kind == "responses":
            gradient = with_probes(gradient)
        elif self.layout.kind != "mix":
            gradient = gradient.flip(spatial(gradient))
        return cast(gradient.reshape(tensors[0].shape), tensors[0].dtype)

    def product_shape(self, by: int, w: Any, x: Any, *tensors: Tensor) -> Size:
        if by == KERNEL:
            return tuple(tensors[0].shape)
        if by == W:
            return self.low_shape(x.shape)
        return w.shape[0], self.layout.channels[0] if self.mixes_channels else w.shape[1], *self.layout.high

    def _build(self, x: Tensor, tensors: Sequence[Tensor], library: CDLL | None) -> Matrix:
        layout = self.layout
        if layout.kind == "mosaic":
            return ColourFilter(layout.pattern, layout.period, layout.channels[0], layout.high, x)
        if not tensors:
            return Resampling(layout, x, library)
        if layout.kind == "mix":
            return Mix(tensors[0].to(x.dtype, copy=True), layout.high)
        if layout.kind == "responses":
            count = len(layout.period) + 2
            check_answers(tensors[0][:, :count], layout.high, layout.period)
            return Responses(cast(tensors[0][:, count:], x.dtype), layout.high, layout.period)
        kernel = tensors[0] if tensors[0].ndim == x.ndim else tensors[0][None, None]
        stencil = cast(kernel.flip(spatial(kernel)), x.dtype)
        if layout.kind == "frames":
            return ShiftedBlurs(layout, stencil, tensors[1], library)
        return Blur(stencil, blur_axes(layout, stencil.shape[2:]), library)


class _Product(torch.autograd.Function):
    """⟨w, A x⟩ is linear in each of w, x and the kernel, so each product's derivatives are the others."""

    @staticmethod
    def forward(linear: Elementary, by: int, *factors: Any) -> Tensor:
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
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        refuse_old_vmap(gradient)
        factors = _replaced(ctx.saved_tensors, ctx.by, gradient)
        found: Gradients = [None] * len(factors)
        for by, need in enumerate(ctx.needs_input_grad[2:]):
            if need and by != ctx.by:
                found[by] = ctx.linear.derivative(
                    by, *(factors if by == KERNEL else _replaced(factors, by, None))
                )
        return None, None, *found

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor | None:
        refuse_old_vmap(*tangents)
        return total(
            ctx.linear.derivative(ctx.by, *_replaced(ctx.saved_tensors, factor, tangent))
            for factor, tangent in enumerate(tangents[2 : 3 + KERNEL])
            if tangent is not None and factor != ctx.by
        )

    @staticmethod
    def vmap(info: Any, dims: Any, linear: Elementary, by: int, *factors: Any) -> tuple[Tensor, int]:
        merged = into_batch(info.batch_size, dims[2:], factors, shared=() if by == KERNEL else (KERNEL,))
        result = linear.derivative(by, *merged).unflatten(0, (info.batch_size, -1))
        if by == KERNEL:
            shape = [n for axis, n in enumerate(factors[by].shape) if axis != dims[2 + by]]
            result = result.sum_to_size(info.batch_size, *shape)
        return result, 0


def _replaced(factors: Sequence[Any], index: int, value: Tensor | None) -> list[Any]:
    return [value if i == index else factor for i, factor in enumerate(factors)]
