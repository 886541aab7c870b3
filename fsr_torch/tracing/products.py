"""A x, Aᵀ w and the kernel's gradient, as one custom operator with its derivatives.

They are the three partial derivatives of ⟨w, A x⟩, which is linear in each of w, x and the kernel. So the
derivatives of each are the others.
"""

from ast import literal_eval
from typing import Any

import torch
from torch import Tensor

from fsr_torch._precision import for_routes
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.tracing.blueprints import as_in_eager, into_batch, rebuild

W, X, KERNEL = range(3)
Factors = tuple[Tensor, Tensor, Tensor | None]


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def product(blueprint: str, v: Tensor, kernel: Tensor | None, size: list[int], transposed: bool) -> Tensor:
    """A v or Aᵀ v, whose size is `size`."""
    other = v.new_zeros(()).expand(*v.shape[:2], *size)
    return partial(blueprint, X, v, other, kernel) if transposed else partial(blueprint, W, other, v, kernel)


def partial(blueprint: str, by: int, *factors: Tensor | None) -> Tensor:
    """The derivative by one factor, of which only the shape counts."""
    return _Partial.apply(blueprint, by, *factors)


@torch.library.custom_op("fsr_torch::partial", mutates_args=(), tags=torch.Tag.cudagraph_unsafe)
def _partial(blueprint: str, by: int, w: Tensor, x: Tensor, kernel: Tensor | None) -> Tensor:
    op = rebuild(literal_eval(blueprint), kernel)
    with as_in_eager(x):
        if by == KERNEL:
            assert isinstance(op, BlurDownsample)
            return op._kernel_gradient(w, x).contiguous()
        v = for_routes(x if by == W else w)
        route = op._linear(tuple(x.shape[2:]), v).route
        return (route.apply(v) if by == W else route.adjoint(v)).to(x.dtype).contiguous()


@_partial.register_fake
def _shape(blueprint: str, by: int, *factors: Tensor) -> Tensor:
    return factors[by].new_empty(factors[by].shape)


class _Partial(torch.autograd.Function):
    @staticmethod
    def forward(blueprint: str, by: int, w: Tensor, x: Tensor, kernel: Tensor | None) -> Tensor:
        return _partial(blueprint, by, w, x, kernel).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.blueprint, ctx.by, *factors = inputs
        ctx.save_for_forward(*factors)
        if ctx.by != KERNEL and not ctx.needs_input_grad[2 + KERNEL]:  # then the caller may overwrite w and x
            factors[:2] = (f.new_zeros(()).expand(f.shape) for f in factors[:2])
        ctx.save_for_backward(*factors)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        factors, needs = _with(ctx.saved_tensors, ctx.by, g), ctx.needs_input_grad[2:]
        wanted = [need and i != ctx.by for i, need in enumerate(needs)]
        return None, None, *(partial(ctx.blueprint, i, *factors) if w else None for i, w in enumerate(wanted))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        factors = ctx.saved_tensors
        moving = [(i, t) for i, t in enumerate(tangents[2:]) if t is not None and i != ctx.by]
        terms = (partial(ctx.blueprint, ctx.by, *_with(factors, i, t)) for i, t in moving)
        return sum(terms, torch.zeros_like(factors[ctx.by]))

    @staticmethod
    def vmap(info: Any, dims: Any, blueprint: str, by: int, *factors: Any) -> tuple[Tensor, int]:
        merged = into_batch(info.batch_size, dims[2:], factors)
        result = partial(blueprint, by, *merged).unflatten(0, (info.batch_size, -1))
        shape = [n for axis, n in enumerate(factors[by].shape) if axis != dims[2 + by]]
        return result.sum_to_size(info.batch_size, *shape), 0


def _with(factors: Factors, index: int, value: Tensor) -> list[Tensor | None]:
    return [value if i == index else factor for i, factor in enumerate(factors)]
