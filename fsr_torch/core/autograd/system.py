"""The problem as a function of its tensors, and the one derivative rule of every solve."""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from fsr_torch.core.autograd.batching import into_batch
from fsr_torch.core.autograd.linear import Gradients, Linear, total
from fsr_torch.core.backends import backend_for
from fsr_torch.core.matrices.diagonal import EPSILON
from fsr_torch.core.matrices.modes import Modes
from fsr_torch.core.matrices.regularization import regularization
from fsr_torch.core.solvers.base import Request, Solution, Solver, over_weights, times_weights
from fsr_torch.core.solvers.cg import Limits, warn_of_rounding
from fsr_torch.core.solvers.choice import choose_solver
from fsr_torch.core.solvers.problem import Problem
from fsr_torch.support.compat import may_transform, refuse_old_vmap
from fsr_torch.support.devices import has_float64
from fsr_torch.support.tensors import dot, needs_graph, no_autocast, stand_in, working_like

T = TypeVar("T")


class System:
    """W (M x − b) = Aᵀ w and μ w = c (y − A x), as in `Problem`. Callers turn autocast off.

    M is TᵀT + ε + `shift`, or the identity if there is no T.
    """

    def __init__(
        self,
        a: Linear,
        t: Linear | None = None,
        weights: Tensor | None = None,
        confidence: Tensor | None = None,
        shift: float = 0,
    ) -> None:
        self.a = a
        self.t = t
        self.weights = weights
        self.confidence = confidence
        self.shift = shift
        self.tensors: tuple[Any, ...] = (weights, confidence, *a.tensors, *(() if t is None else t.tensors))
        self._solver: Solver | None = None

    def with_tensors(self, tensors: Sequence[Any]) -> "System":
        """The same function of other tensors, as in `Linear`."""
        if all(map(operator.is_, tensors, self.tensors)):
            return self
        weights, confidence, of_a, of_t = self.split(tensors)
        t = None if self.t is None else self.t.with_tensors(of_t)
        return type(self)(self.a.with_tensors(of_a), t, weights, confidence, self.shift)

    def split(self, values: Sequence[T]) -> tuple[T, T, Sequence[T], Sequence[T]]:
        """Of values that go with the tensors: that of W, that of c, those of A and those of T."""
        end = 2 + len(self.a.tensors)
        return values[0], values[1], values[2:end], values[end:]

    @property
    def mixes_channels(self) -> bool:
        return self.a.mixes_channels or (self.t is not None and self.t.mixes_channels)

    @property
    def is_plain(self) -> bool:
        """Whether it is A alone."""
        return self.t is None and self.weights is None and self.confidence is None

    def integers(self) -> list[int]:
        """Those of A, and then those of any T."""
        return [*self.a.integers(), *([] if self.t is None else self.t.integers())]

    def solve(self, request: Request) -> Solution:
        """x and perhaps w, with derivatives."""
        y, b, mu, limits, need_w = request
        transforming = may_transform()
        learned = transforming or needs_graph(mu, *self.tensors)  # their gradients need w
        if not learned and not needs_graph(y, b):
            return self.run(request)
        function = _Solve if transforming else _PlainSolve
        return Solution(*function.apply(self, limits, need_w or learned, y, b, mu, *self.tensors))

    def run(self, request: Request) -> Solution:
        """The solver's own operations, without the derivative rule."""
        y, b, mu, limits, need_w = request
        live = self.a.live(b) if self._solver is None and self.is_plain else None
        if live is not None and (whole := live.closed_form()) is not None:
            return Solution(*whole(y, b, mu, need_w))
        if b.dtype != mu.dtype:  # a repeated call leaves half precision as it is
            request = Request(
                None if y is None else self.a.readable(y), self.a.readable(b), mu, limits, need_w
            )
        solver = self.solver(request.b)
        if solver.lacks_digits(request):
            if self._can_widen(request.b):
                return self._run_in_float64(request)
            warn_of_rounding(request.mu.flatten()[request.mu.log().abs().argmax()].item(), request.b.dtype)
        return solver.solve(request)

    def solver(self, x: Tensor) -> Solver:
        """The solver for pictures like x. All solves of one system have such pictures."""
        if self._solver is None:
            if self.weights is None and self.confidence is None:
                self._solver = self._remember(x, "solver", lambda: choose_solver(self.problem(x)))
            else:
                problem = self._remember(x, "problem", lambda: self.problem(x))
                self._solver = choose_solver(problem.weighted(self.confidence, self.weights))
        return self._solver

    def modes(self, x: Tensor) -> Modes | None:
        """The modes for pictures like x, if the solver is exact and knows them."""

        def find() -> Modes | None:
            return self.solver(x).modes(self.problem(x).weighted(None, self.weights))

        return self._remember(x, "modes", find, with_weights=True)

    def problem(self, x: Tensor) -> Problem:
        """The problem for pictures like x, without W and c."""
        a = self.a.matrix(x)
        t = None if self.t is None else self.t.matrix(x)
        x = stand_in((a.batch if t is None else max(a.batch, t.batch), *x.shape[1:]), working_like(x))
        return Problem(a, None if t is None else regularization(t, EPSILON + self.shift, x), x)

    def t_gradients(self, u: Tensor, v: Tensor, needs: Sequence[bool]) -> Gradients:
        """The gradients of ⟨u, M v⟩ by the tensors of T."""
        if self.t is None or not any(needs):
            return [None] * len(needs)
        return self.t.gradients([(self.t.apply(v), u), (self.t.apply(u), v)], needs)

    def _can_widen(self, x: Tensor) -> bool:
        """A user's operator may not take float64."""
        is_known = self.a.key is not None and (self.t is None or self.t.key is not None)
        return is_known and has_float64(x) and x.dtype != torch.float64

    def _run_in_float64(self, request: Request) -> Solution:
        def double(v: Any) -> Any:
            return None if v is None else v.double()

        y, b, mu, limits, need_w = request
        system = System(self.a, self.t, double(self.weights), double(self.confidence), self.shift)
        x, w = system.run(Request(double(y), double(b), double(mu), limits, need_w))
        return Solution(x.to(b.dtype), None if w is None else w.to(b.dtype))

    def _remember(self, x: Tensor, name: str, build: Callable[[], T], with_weights: bool = False) -> T:
        a, t = self.a, self.t
        if a.cache is None or (t is not None and t.key is None):
            return build()
        tensors = self.tensors[2:]
        if with_weights and self.weights is not None:
            tensors = (*tensors, self.weights)
        key: Hashable = name, backend_for(x), x.shape[1:], None if t is None else t.key, self.shift
        costly = with_weights or a.is_costly or (t is not None and not t.has_spectrum)
        return a.remember(x, key, build, tensors, costly)


_BEFORE = 3
"""A Function's arguments before y, b and μ: the system, the limits, and whether w is needed."""


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(system: System, limits: Limits, need_w: bool, *inputs: Any) -> tuple[Tensor, Tensor | None]:
        y, b, mu, *tensors = inputs
        x, w = system.with_tensors(tensors).run(Request(y, b, mu, limits, need_w))
        # Detached, because autograd forbids in-place work on a Function's output that is a view.
        return x.detach(), None if w is None or not need_w else w.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor | None]) -> None:
        ctx.system, ctx.limits, _, y, b, *rest = inputs
        x, w = output
        _, _, need_mu, need_weights, need_c, *others = ctx.needs_input_grad[_BEFORE:]
        keep_x = need_c or any(others)
        keep_w = keep_x or need_mu or need_weights
        ctx.shape = b.shape
        ctx.set_materialize_grads(False)
        ctx.save_for_forward(x, w, y, *rest)
        ctx.save_for_backward(x if keep_x else None, w if keep_w else None, y if need_c else None, *rest)

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor | None, grad_w: Tensor | None) -> tuple[Tensor | None, ...]:
        # With the second equation divided by −c, the system is symmetric. So the gradients come from its
        # solution (p, q) for W b = grad_x and y = −grad_w:
        #     ∂y = −q    ∂b = W p    ∂μ = ⟨q, w/c⟩    ∂W = −⟨p, Aᵀ w⟩/W    ∂c = −μ (q/c)(w/c)
        #     ∂A = w pᵀ + q xᵀ    ∂M = −W p xᵀ
        refuse_old_vmap(grad_x, grad_w)
        x, w, y, mu, *tensors = ctx.saved_tensors
        system = ctx.system.with_tensors(tensors)
        a, weights, c = system.a, system.weights, system.confidence
        need_y, _, need_mu, *needs = ctx.needs_input_grad[_BEFORE:]
        need_weights, need_c, a_needs, t_needs = system.split(needs)
        target = None if grad_w is None else -grad_w
        b = mu.new_zeros(ctx.shape) if grad_x is None else over_weights(grad_x, weights)

        grad_mu = grad_weights = grad_c = None
        with no_autocast(b):
            need_q = need_y or need_mu or need_c or any(a_needs)
            p, q = system.solve(Request(target, b, mu, ctx.limits, need_q))
            grad_b = times_weights(p, weights)
            grad_a = a.gradients([(w, p), (q, x)], a_needs)
            grad_t = system.t_gradients(-grad_b, x, t_needs) if any(t_needs) else [None] * len(t_needs)
            if need_mu:
                grad_mu = dot(q, w if c is None else w / c.where(c > 0, 1)).sum_to_size(mu.shape)
            if need_weights:
                grad_weights = -(p * a.adjoint(w)).sum_to_size(weights.shape) / weights
            if need_c:
                q_over_c = _over_confidence(q, c, mu, target, a.apply(p))
                grad_c = -mu * q_over_c * _over_confidence(w, c, mu, y, a.apply(x))
        grad_y = -q if need_y else None
        return *[None] * _BEFORE, grad_y, grad_b, grad_mu, grad_weights, grad_c, *grad_a, *grad_t

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, Tensor | None]:
        # With u = w/c, the tangents are (dx, dw − dc u) for the right-hand sides
        #     dy − dA x − dμ u    and    db − dM x + (dAᵀ w + Aᵀ(dc u) − Aᵀ w dW/W)/W
        refuse_old_vmap(*tangents)
        x, w, y, mu, *tensors = ctx.saved_tensors
        system = ctx.system.with_tensors(tensors)
        a, t, weights, c = system.a, system.t, system.weights, system.confidence
        dy, db, d_mu, *moves = tangents[_BEFORE:]
        d_weights, dc, a_moves, t_moves = system.split(moves)
        u = w if c is None else _over_confidence(w, c, mu, y, a.apply(x))

        y_terms, b_terms, pulls = [torch.zeros_like(w), dy], [db], [torch.zeros_like(x)]
        if (moved := a.tangents(w, x, a_moves)) is not None:
            y_terms.append(-moved[0])
            pulls.append(moved[1])
        if d_mu is not None:
            y_terms.append(-d_mu * u)
        if d_weights is not None:
            pulls.append(-a.adjoint(w) * (d_weights / weights))
        if dc is not None:
            pulls.append(a.adjoint(dc * u))
        if t_moves and (moved := t.tangents(t.apply(x), x, t_moves)) is not None:
            b_terms += [-moved[1], -t.adjoint(moved[0])]
        db = total([over_weights(sum(pulls[1:], pulls[0]), weights), *b_terms])
        dx, dw = system.solve(Request(total(y_terms), db, mu, ctx.limits, need_w=True))  # type: ignore[arg-type]
        return dx, dw if dc is None else dw + dc * u

    @staticmethod
    def vmap(info: Any, dims: Any, system: System, limits: Limits, need_w: bool, *inputs: Any) -> Any:
        shared = 2, 3, *range(5, len(inputs))  # all but y, b and c
        y, b, mu, *tensors = into_batch(info.batch_size, dims[_BEFORE:], inputs, shared)
        results = system.with_tensors(tensors).solve(Request(y, b, mu, limits, need_w=True))
        return tuple(r.unflatten(0, (info.batch_size, -1)) for r in results if r is not None), (0, 0)


class _PlainSolve(torch.autograd.Function):
    """`_Solve` without `torch.func`, for whose sake `apply` would inspect its arguments at every call."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor | None]:
        output = _Solve.forward(*inputs)
        _Solve.setup_context(ctx, inputs, output)
        return output

    backward = staticmethod(_Solve.backward)


def _over_confidence(w: Tensor, c: Tensor, mu: Tensor, y: Tensor | None, image: Tensor) -> Tensor:
    """w/c. It equals (y − A x)/μ, which cancels more, but holds where c is 0 too. `image` is A x."""
    return torch.where(c > 0, w / c.where(c > 0, 1), (-image if y is None else y - image) / mu)
