"""The solve as a custom operator with its derivatives. The equations are those of `System`."""

from ast import literal_eval
from functools import cache
from typing import Any

import torch
from torch import Tensor

from fsr_torch._precision import for_routes
from fsr_torch._tensors import dot
from fsr_torch.closed_form.system import build_system
from fsr_torch.operators.routes.cg import CG
from fsr_torch.tracing.blueprints import as_in_eager, into_batch, rebuild
from fsr_torch.tracing.products import KERNEL, W, X, partial
from fsr_torch.transforms.gradient import Gradient

_gradient = cache(Gradient)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def solve(problem: str, y: Tensor, b: Tensor, mu: Tensor, kernel: Tensor | None) -> Tensor:
    """`problem` spells the operator's blueprint, a gradient's padding or None, `max_iter` and `tol`."""
    return _Solve.apply(problem, y, b, mu, kernel)[0]


@torch.library.custom_op("fsr_torch::solve", mutates_args=(), tags=torch.Tag.cudagraph_unsafe)
def _solve(problem: str, y: Tensor, b: Tensor, mu: Tensor, kernel: Tensor | None) -> tuple[Tensor, Tensor]:
    arguments, padding, *limits = literal_eval(problem)
    op, cg, dtype = rebuild(arguments, kernel), CG(*limits), y.dtype
    y, b, mu = map(for_routes, (y, b, mu))
    with as_in_eager(y):
        system = build_system(op, op._linear(tuple(b.shape[2:]), b), padding and _gradient(padding), b, cg)
        x, w = system.solver(y, b, mu, cg, True)
    assert w is not None
    return x.to(dtype).contiguous(), w.to(dtype).contiguous()


@_solve.register_fake
def _shapes(problem: str, y: Tensor, b: Tensor, mu: Tensor, kernel: Tensor | None) -> tuple[Tensor, Tensor]:
    return b.new_empty(b.shape), y.new_empty(y.shape)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        problem: str, y: Tensor, b: Tensor, mu: Tensor, kernel: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        x, w = _solve(problem, y, b, mu, kernel)
        return x.detach(), w.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        (ctx.problem, _, _, mu, kernel), (x, w) = inputs, output
        ctx.blueprint = repr(literal_eval(ctx.problem)[0])
        ctx.save_for_forward(x, w, mu, kernel)
        ctx.save_for_backward(x if ctx.needs_input_grad[4] else None, w, mu, kernel)

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor, grad_w: Tensor) -> tuple[Tensor | None, ...]:
        # As derived in closed_form/autograd.py.
        x, w, mu, kernel = ctx.saved_tensors
        p, q = _Solve.apply(ctx.problem, -grad_w, grad_x, mu, kernel)
        grad_kernel = None
        if ctx.needs_input_grad[4]:
            grad_kernel = sum(partial(ctx.blueprint, KERNEL, *pair, kernel) for pair in ((w, p), (q, x)))
        return None, -q, p, dot(q, w).sum_to_size(mu.shape), grad_kernel  # type: ignore[return-value]

    @staticmethod
    def jvp(ctx: Any, _: None, dy: Tensor, db: Tensor, dmu: Tensor, dkernel: Tensor | None) -> Any:
        # M dx − Aᵀ dw = db + dAᵀ w      A dx + μ dw = dy − dA x − dμ w
        x, w, mu, kernel = ctx.saved_tensors
        if dkernel is not None:
            dy = dy - partial(ctx.blueprint, W, w, x, dkernel)
            db = db + partial(ctx.blueprint, X, w, x, dkernel)
        return _Solve.apply(ctx.problem, dy - dmu * w, db, mu, kernel)

    @staticmethod
    def vmap(info: Any, dims: Any, problem: str, *tensors: Tensor | None) -> Any:
        results = _Solve.apply(problem, *into_batch(info.batch_size, dims[1:], tensors))
        return tuple(result.unflatten(0, (info.batch_size, -1)) for result in results), (0, 0)
