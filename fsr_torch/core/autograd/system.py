"""The optimality equations of the solve, and their derivative rule."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fsr_torch._compat import is_exporting, may_transform
from fsr_torch._tensors import dot, needs_graph, no_autocast
from fsr_torch.core.autograd.batching import into_batch
from fsr_torch.core.autograd.linear import Linear, gradients_of
from fsr_torch.core.matrices.metric import Penalty
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.core.solvers.choice import choose_solver
from fsr_torch.core.solvers.formula import Solution, Solver


class System:
    """M x − Aᵀ w = b and μ w = c (y − A x), where c is the confidence and M = I unless there is a penalty.

    Callers turn autocast off.
    """

    def __init__(self, linear: Linear, penalty: Penalty | None, limits: Limits) -> None:
        self.linear, self.penalty, self.limits = linear, penalty, limits
        self.tensors = (*linear.tensors, *(() if penalty is None else penalty.tensors))
        self._last: tuple[Any, ...] = ()

    def solve(self, need_w: bool, *inputs: Any) -> Solution:
        """x and perhaps w, with derivatives, from y (None is 0), b, μ, c (None is 1) and the tensors."""
        if not is_exporting() and (needs_graph(*inputs) or may_transform()):
            learned = needs_graph(*inputs[2:]) or may_transform()
            return _Solve.apply(self, need_w or learned, *inputs)
        return self.run(need_w, *inputs)

    def run(
        self, need_w: bool, y: Tensor | None, b: Tensor, mu: Tensor, c: Tensor | None, *tensors: Tensor
    ) -> Solution:
        """The same, hidden from autograd."""
        return self._solver(b, c, tensors)(y, b, mu, self.limits, need_w)

    def is_exact(self, x: Tensor) -> bool:
        """Whether pictures like x are solved for without iterations, given no confidence."""
        with torch.no_grad():
            a = self.linear.matrix(x, self.linear.tensors)
            return a.gram.exact if self.penalty is None else self.penalty.periodic and a.periodic is not None

    def _solver(self, x: Tensor, c: Tensor | None, tensors: Sequence[Tensor]) -> Solver:
        n, penalty = len(self.linear.tensors), self.penalty
        a = self.linear.matrix(x, tensors[:n])
        if penalty is None and c is None:
            return choose_solver(a, None, None, x)
        sources, last = (a, c, *tensors[n:]), self._last
        if not last or last[0] != x.shape or any(u is not v for u, v in zip(last[1], sources, strict=True)):

            def build() -> Solver:
                return choose_solver(a, None if penalty is None else penalty.metric(x, *tensors[n:]), c, x)

            if penalty is None or c is not None:
                solver = build()
            else:
                key = type(a.products), penalty.periodic, penalty.shift, len(tensors), x.shape
                solver = self.linear.remember(x, key, build, tensors)
            last = self._last = x.shape, sources, solver
        return last[2]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(system: System, need_w: bool, *inputs: Any) -> Solution:
        x, w = system.run(need_w, *inputs)
        # Detached, because autograd forbids in-place work on a Function's output that is a view.
        return x.detach(), None if w is None else w.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Solution) -> None:
        (ctx.system, _, y, b, *rest), (x, w) = inputs, output
        need_mu, need_c, *needs = ctx.needs_input_grad[4:]
        ctx.shape, keep_x = b.shape, need_c or any(needs)
        ctx.set_materialize_grads(False)
        ctx.save_for_forward(y, x, w, *rest)
        ctx.save_for_backward(
            y if need_c else None, x if keep_x else None, w if keep_x or need_mu else None, *rest
        )

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor | None, grad_w: Tensor | None) -> tuple[Tensor | None, ...]:
        # With the second equation divided by −c, the system is symmetric. So the gradients come from its
        # solution (p, q) for b = grad_x and y = −grad_w:
        #     ∂b = p    ∂y = −q    ∂μ = ⟨q, w/c⟩    ∂c = −μ (q/c)(w/c)    ∂A = w pᵀ + q xᵀ    ∂M = −p xᵀ
        y, x, w, mu, c, *tensors = ctx.saved_tensors
        need_y, _, need_mu, need_c, *needs = ctx.needs_input_grad[2:]
        system, n = ctx.system, len(ctx.system.linear.tensors)
        target = None if grad_w is None else -grad_w
        b = mu.new_zeros(ctx.shape) if grad_x is None else grad_x
        grad_mu = grad_c = None
        with no_autocast(b):
            p, q = system.solve(need_y or need_mu or need_c or any(needs), target, b, mu, c, *tensors)
            grad_a = system.linear.gradients([(w, p), (q, x)], tensors[:n], needs[:n])
            grad_m = gradients_of(lambda *t: -system.penalty.pairing(p, x, *t), tensors[n:], needs[n:])
            if need_mu:
                grad_mu = dot(q, w if c is None else w / c.where(c > 0, 1)).sum_to_size(mu.shape)
            if need_c:
                over_c = partial(_over_confidence, system.linear, tensors[:n], mu, c)
                grad_c = -mu * over_c(q, target, p) * over_c(w, y, x)
        return None, None, -q if need_y else None, p, grad_mu, grad_c, *grad_a, *grad_m

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Solution:
        # With u = w/c, the tangents are (dx, dw − dc u) for the right-hand sides
        #     db + dAᵀ w + Aᵀ(dc u)    and    dy − dA x − dμ u
        y, x, w, mu, c, *tensors = ctx.saved_tensors
        (dy, db, dmu, dc, *moves), linear = tangents[2:], ctx.system.linear
        dy, db = torch.zeros_like(w) if dy is None else dy, torch.zeros_like(x) if db is None else db
        u = w if c is None else _over_confidence(linear, tensors, mu, c, w, y, x)
        if moves and moves[0] is not None:
            moved = moves[0], *tensors[1:]
            dy, db = dy - linear.apply(x, moved), db + linear.adjoint(w, moved)
        dy = dy if dmu is None else dy - dmu * u
        db = db if dc is None else db + linear.adjoint(dc * u, tensors)
        dx, dw = ctx.system.solve(True, dy, db, mu, c, *tensors)
        return dx, dw if dc is None else dw + dc * u

    @staticmethod
    def vmap(info: Any, dims: Any, system: System, need_w: bool, *inputs: Any) -> Any:
        results = system.solve(True, *into_batch(info.batch_size, dims[2:], inputs, shared=(2, 4)))
        return tuple(r.unflatten(0, (info.batch_size, -1)) for r in results if r is not None), (0, 0)


def _over_confidence(
    linear: Linear, tensors: Sequence[Tensor], mu: Tensor, c: Tensor, w: Tensor, y: Tensor | None, x: Tensor
) -> Tensor:
    """w/c. It equals (y − A x)/μ, which cancels more, but holds where c is 0 too."""
    image = linear.apply(x, tensors)
    return torch.where(c > 0, w / c.where(c > 0, 1), (-image if y is None else y - image) / mu)
