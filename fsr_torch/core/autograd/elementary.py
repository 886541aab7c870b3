"""One built-in operator, and the derivative rule of its three products."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch.core.autograd.batching import into_batch
from fsr_torch.core.autograd.linear import Gradients, Linear, total
from fsr_torch.core.backends import Backend, backend_for
from fsr_torch.core.geometry import Layout
from fsr_torch.core.matrices.base import ElementaryMatrix
from fsr_torch.core.matrices.structure import HasSpectrum
from fsr_torch.core.products.blur import LiveBlur, Pairs
from fsr_torch.support.cache import Cache
from fsr_torch.support.compat import is_static, may_transform, refuse_old_vmap
from fsr_torch.support.tensors import Size, cast, needs_graph, no_autocast, working, working_like

W, X, KERNEL = range(3)
"""The factors of ⟨w, A x⟩. The kernel is the first tensor: a blur's, a matrix of channels, or responses."""


class Elementary(Linear):
    """The matrix that the class `kind` builds from a layout and tensors."""

    def __init__(
        self, kind: type[ElementaryMatrix], layout: Layout, tensors: Sequence[Tensor], cache: Cache | None
    ) -> None:
        self.kind = kind
        self.layout = layout
        self.key = kind.tag, layout
        self.cache = cache
        self.mixes_channels = len(layout.channels) > 0
        self.has_spectrum = issubclass(kind, HasSpectrum)
        self._take(tuple(tensors))

    def _take(self, tensors: tuple[Tensor, ...]) -> None:
        self.tensors = tensors
        self._matrices: dict[Hashable, ElementaryMatrix] = {}
        self._live: dict[Backend, LiveBlur | None] = {}

    @property
    def is_costly(self) -> bool:  # type: ignore[override]
        return not self.kind.is_traceable(self.layout)

    def low_shape(self, shape: Sequence[int]) -> Size:
        return shape[0], self.layout.channels[1] if self.mixes_channels else shape[1], *self.layout.low

    def matrix(self, x: Tensor) -> ElementaryMatrix:
        key = backend_for(x), x.dtype
        if key not in self._matrices:
            kind, layout, tensors = self.kind, self.layout, self.tensors
            costly = kind.host_reads_tensors
            self._matrices[key] = self.remember(
                x, key, lambda: kind.build(layout, tensors, working_like(x)), tensors, costly
            )
        return self._matrices[key]

    def live(self, x: Tensor) -> LiveBlur | None:
        if (backend := backend_for(x)) not in self._live:
            self._live[backend] = self.kind.live(self.layout, self.tensors, backend)
        return self._live[backend]

    def readable(self, v: Tensor) -> Tensor:
        if v.dtype.itemsize > 2 or self.live(v) is not None:
            return v
        return v if self.kind.reads_halves and v.dtype in backend_for(v).dtypes else working(v)

    def apply(self, x: Tensor) -> Tensor:
        return self.derivative(W, None, x)

    def adjoint(self, w: Tensor) -> Tensor:
        return self.derivative(X, w, None)

    def gradients(self, pairs: Pairs, needs: Sequence[bool]) -> Gradients:
        found: Gradients = [None] * len(needs)
        if not needs or not needs[0]:
            return found
        is_final = not torch.is_grad_enabled() and not may_transform()
        if is_final and (live := self.live(pairs[0][1])) is not None:
            found[0] = live.gradient_of_sum(pairs)
        else:
            found[0] = total(self.derivative(KERNEL, w, x) for w, x in pairs)
        return found

    def tangents(self, w: Tensor, x: Tensor, moves: Sequence[Tensor | None]) -> tuple[Tensor, Tensor] | None:
        if not moves or moves[0] is None:
            return None
        moved = self.with_tensors((moves[0], *self.tensors[1:]))
        return moved.apply(x), moved.adjoint(w)

    def integers(self) -> list[int]:
        return [self.kind.tag, len(self.tensors), *self.layout.integers()]

    def is_traceable(self) -> bool:
        """Its tables are made for one size, so no size may be free."""
        sizes = [*self.layout.integers(), *[n for tensor in self.tensors for n in tensor.shape[-2:]]]
        return all(map(is_static, sizes)) and self.kind.is_traceable(self.layout)

    def check_export(self, solving: bool) -> None:
        if self.kind.host_reads_tensors or (solving and self.mixes_channels):
            super().check_export(solving)
        if not all(isinstance(n, int) for n in self.layout.high):
            raise ValueError(
                f"only the batch can be dynamic in an export, got the size {self.layout.high}; "
                "export each size, or export fsr.freeze(model, op), which takes any"
            )

    def derivative(self, by: int, w: Tensor | None, x: Tensor | None) -> Tensor:
        """The derivative of ⟨w, A x⟩ by w, by x or by the kernel. The picture that it is by may be None."""
        if needs_graph(w, x, *self.tensors) or may_transform():
            return _Product.apply(self, by, w, x, *self.tensors)
        return self.product(by, w, x)

    def product(self, by: int, w: Any, x: Any) -> Tensor:
        """`derivative`, without the rule for its own derivatives."""
        w, x = [None if v is None else self.readable(v) for v in (w, x)]
        picture = w if by == X else x
        with no_autocast(picture):
            matrix = self.live(picture) or self.matrix(picture)
            if by != KERNEL:
                return matrix.apply(x) if by == W else matrix.adjoint(w)
            kernel = self.tensors[0]
            return cast(matrix.gradient(w, x).reshape(kernel.shape), kernel.dtype)

    def product_shape(self, by: int, w: Any, x: Any) -> Size:
        if by == KERNEL:
            return tuple(self.tensors[0].shape)
        if by == W:
            return self.low_shape(x.shape)
        return w.shape[0], self.layout.channels[0] if self.mixes_channels else w.shape[1], *self.layout.high


class _Product(torch.autograd.Function):
    """⟨w, A x⟩ is linear in each of w, x and the kernel, so each product's derivatives are the others."""

    @staticmethod
    def forward(linear: Elementary, by: int, *factors: Any) -> Tensor:
        # Detached, because autograd forbids in-place work on a Function's output that is a view.
        return linear.with_tensors(factors[KERNEL:]).product(by, *factors[:KERNEL]).detach()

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
                found[by] = _derivative(
                    ctx.linear, by, factors if by == KERNEL else _replaced(factors, by, None)
                )
        return None, None, *found

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor | None:
        refuse_old_vmap(*tangents)
        return total(
            _derivative(ctx.linear, ctx.by, _replaced(ctx.saved_tensors, factor, tangent))
            for factor, tangent in enumerate(tangents[2 : 3 + KERNEL])
            if tangent is not None and factor != ctx.by
        )

    @staticmethod
    def vmap(info: Any, dims: Any, linear: Elementary, by: int, *factors: Any) -> tuple[Tensor, int]:
        merged = into_batch(info.batch_size, dims[2:], factors, shared=() if by == KERNEL else (KERNEL,))
        result = _derivative(linear, by, merged).unflatten(0, (info.batch_size, -1))
        if by == KERNEL:
            shape = [n for axis, n in enumerate(factors[by].shape) if axis != dims[2 + by]]
            result = result.sum_to_size(info.batch_size, *shape)
        return result, 0


def _derivative(linear: Elementary, by: int, factors: Sequence[Any]) -> Tensor:
    return linear.with_tensors(factors[KERNEL:]).derivative(by, *factors[:KERNEL])


def _replaced(factors: Sequence[Any], index: int, value: Tensor | None) -> list[Any]:
    return [value if i == index else factor for i, factor in enumerate(factors)]
