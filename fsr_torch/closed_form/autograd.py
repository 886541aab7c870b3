"""The solve as one autograd Function, whose backward is the same solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fsr_torch._forms import Form
from fsr_torch._tensors import Size, dot, needs_graph, no_autocast
from fsr_torch.operators.routes.cg import CG

Solver = Callable[[Tensor, Tensor, Tensor, CG, bool], tuple[Tensor, Tensor | None]]


@dataclass(frozen=True)
class System:
    """The optimality equations M x − Aᵀ w = b and A x + μ w = y, where M = I unless there is a transform."""

    solver: Solver
    """Takes y, b, μ, when to stop and whether w is needed. Returns x and w."""
    exact: bool
    """Whether the solver needs no iterations."""
    cg: CG
    operator: Form
    penalty: Form = Form()

    def __call__(
        self, y: Tensor, b: Tensor, mu: Tensor, need_w: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        inputs = (y, b, mu, *self.operator.tensors, *self.penalty.tensors)
        if needs_graph(*inputs):
            return _Solve.apply(self, need_w, *inputs)
        return self.solver(y, b, mu, self.cg, need_w)  # small pictures feel the cost of a Function

    def until(self, tol: float) -> "System":
        return replace(self, cg=replace(self.cg, tol=tol))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, system: System, need_w: bool, y: Tensor, b: Tensor, mu: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        need_mu, *needs = ctx.needs_input_grad[4:]
        keep_x = any(needs)
        keep_w = keep_x or need_mu
        with no_autocast(y):
            x, w = system.solver(y, b, mu, system.cg, need_w or keep_w)
        # Detached, because autograd forbids in-place work on a Function's output that is a view.
        x, w = x.detach(), None if w is None else w.detach()
        ctx.system, ctx.shapes = system, (y.shape, b.shape)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x if keep_x else None, w if keep_w else None, mu, *tensors)
        return x, w

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor | None, grad_w: Tensor | None) -> tuple[Tensor | None, ...]:
        # With the second equation negated, the system is symmetric. So the gradients come from its solution
        # (p, q) for b = grad_x and y = −grad_w:
        #     ∂b = p      ∂y = −q      ∂μ = ⟨q, w⟩      ∂A = w pᵀ + q xᵀ      ∂M = −p xᵀ
        x, w, mu, *tensors = ctx.saved_tensors
        need_y, _, need_mu, *needs = ctx.needs_input_grad[2:]
        system, (low, high) = ctx.system, ctx.shapes
        p, q = _Solve.apply(
            system,
            need_y or need_mu or any(needs),
            _zeros(mu, low) if grad_w is None else -grad_w,
            _zeros(mu, high) if grad_x is None else grad_x,
            mu,
            *tensors,
        )
        n = len(system.operator.tensors)
        with no_autocast(p):
            grad_a = system.operator.gradients([(w, p), (q, x)], tensors[:n], needs[:n])
            grad_m = system.penalty.gradients([(-p, x)] if any(needs[n:]) else [], tensors[n:], needs[n:])
        grad_mu = dot(q, w).sum_to_size(mu.shape) if need_mu else None
        return None, None, -q if need_y else None, p, grad_mu, *grad_a, *grad_m


def _zeros(like: Tensor, shape: Size) -> Tensor:
    return like.new_zeros(()).expand(shape)
