"""The optimality equations of the solve, and their derivative rule."""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from fsr_torch import native
from fsr_torch._cache import Cache
from fsr_torch._compat import is_exporting, may_transform, refuse_old_vmap
from fsr_torch._tensors import dot, is_map, needs_graph, no_autocast, stand_in
from fsr_torch.core.autograd.batching import into_batch
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.linear import Gradients, Linear, total
from fsr_torch.core.autograd.penalties import Penalty
from fsr_torch.core.geometry import Grid, Layout
from fsr_torch.core.matrices.metrics import EPSILON
from fsr_torch.core.matrices.modes import Modes
from fsr_torch.core.solvers.base import Request, Solution, Solver, over_ratios, times_ratios
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.core.solvers.choice import Setting, choose_solver, find_modes

T = TypeVar("T")
_constants = Cache()


class Inputs(NamedTuple):
    """What a solve depends on, before the tensors of A and M. The first four are as in `Request`."""

    y: Any
    b: Any
    mu: Any
    ratios: Any = None
    confidence: Any = None
    """c, shaped as y. None is 1."""


_INPUTS = len(Inputs._fields)


class System:
    """ρ (M x − b) = Aᵀ w and μ w = c (y − A x), where M = I unless there is a penalty.

    `shift` times the identity is added to a penalty's M. Callers turn autocast off.
    """

    def __init__(self, linear: Linear, penalty: Penalty | None, limits: Limits, shift: float = 0) -> None:
        self.linear = linear
        self.penalty = penalty
        self.limits = limits
        self.shift = shift
        self.tensors = linear.tensors if penalty is None else (*linear.tensors, *penalty.tensors)
        self._last: tuple[object, Sequence[Tensor | None], Solver] | None = None

    def solve(self, need_w: bool, *inputs: Any) -> Solution:
        """x and perhaps w, with derivatives, from the `Inputs` and then the tensors."""
        if is_exporting() or not (needs_graph(*inputs) or may_transform()):
            return self.run(need_w, *inputs)
        learned = needs_graph(*inputs[2:]) or may_transform()  # their gradients need w
        function = _Solve if may_transform() else _PlainSolve
        return Solution(*function.apply(self, need_w or learned, *inputs))

    def run(self, need_w: bool, *inputs: Any) -> Solution:
        """The same, hidden from autograd."""
        y, b, mu, ratios, confidence, *tensors = inputs
        solver = self.solver(b, ratios, confidence, tensors)
        return solver.solve(Request(y, b, mu, ratios, self.limits, need_w))

    def solver(self, x: Tensor, ratios: Tensor | None, c: Tensor | None, tensors: Sequence[Tensor]) -> Solver:
        """For pictures like x. Backward reuses it, even where the cache cannot vouch for a learned kernel."""
        if is_exporting():
            return self._setting(x, ratios, False, tensors).solver
        last = self._last
        if last is not None and last[0] == x.shape and all(map(operator.is_, last[1], (c, *tensors))):
            return last[2]
        key = native.kernel_for(x), x.shape[c is None :], None if ratios is None else is_map(ratios)
        if c is None:
            solver = self._remember(x, key, lambda: self._setting(x, ratios, False, tensors).solver, tensors)
        else:
            setting = self._remember(x, key, lambda: self._setting(x, ratios, True, tensors), tensors)
            with torch.inference_mode(False), torch.no_grad():  # the setting keeps what this builds
                solver = choose_solver(setting, c)
        self._last = x.shape, (c, *tensors), solver
        return solver

    def modes(self, x: Tensor, ratios: Tensor | None) -> Modes | None:
        """For pictures like x, where the solver is exact. They hold the ratios, so they change with those."""
        tensors = self.tensors if ratios is None else (*self.tensors, ratios)

        def find() -> Modes | None:
            return find_modes(self._setting(x, ratios, False, self.tensors), ratios)

        if self.penalty is not None and self.penalty.key is None:
            return find()
        key = "modes", x.shape[1:], None if self.penalty is None else self.penalty.key
        return self.linear.remember(x, key, find, tensors, costly=True)

    def invert_metric(self, b: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """M⁻¹ b, with derivatives, for those tensors of M. It is the solve for an A that sees nothing."""
        if self.penalty is None:
            return b
        grids = tuple(Grid(n, n, 0, 1, 1) for n in b.shape[2:])
        zeros = _constants.get(b, b.shape[1], lambda: b.new_zeros(1, 1, b.shape[1]))
        blind = Elementary(Layout("mix", "circular", grids, 1, (b.shape[1], 1)), (zeros,), self.linear.cache)
        inputs = Inputs(None, b, b.new_ones((1,) * b.ndim))
        return System(blind, self.penalty, self.limits, self.shift).solve(False, *inputs, zeros, *tensors).x

    @property
    def mixes_channels(self) -> bool:
        return self.linear.mixes_channels or (self.penalty is not None and self.penalty.mixes_channels)

    def split(self, values: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        """Of values that go with the tensors, those of A and those of M."""
        count = len(self.linear.tensors)
        return values[:count], values[count:]

    def integers(self) -> list[int]:
        return [*self.linear.integers(), *([] if self.penalty is None else self.penalty.integers())]

    def _remember(self, x: Tensor, key: Hashable, build: Callable[[], T], tensors: Sequence[Tensor]) -> T:
        linear, penalty = self.linear, self.penalty
        if penalty is None:
            return linear.remember(x, key, build, tensors, linear.is_costly)
        if penalty.key is None:
            return build()
        costly = linear.is_costly or penalty.is_costly
        return linear.remember(x, (key, penalty.key, self.shift), build, tensors, costly)

    def _setting(
        self, x: Tensor, ratios: Tensor | None, whole_batch: bool, tensors: Sequence[Tensor]
    ) -> Setting:
        of_a, of_m = self.split(tensors)
        a = self.linear.matrix(x, of_a)
        metric = None if self.penalty is None else self.penalty.metric(x, of_m, EPSILON + self.shift)
        batch = x.shape[0] if whole_batch else max(a.batch, 1 if metric is None else metric.batch)
        mapped = is_map(ratios)
        return Setting(
            a, metric, stand_in((batch, *x.shape[1:]), x), ratios is not None and not mapped, mapped
        )


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(system: System, need_w: bool, *inputs: Any) -> tuple[Tensor, Tensor | None]:
        x, w = system.run(need_w, *inputs)
        # Detached, because autograd forbids in-place work on a Function's output that is a view.
        return x.detach(), None if w is None or not need_w else w.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Solution) -> None:
        ctx.system, _, y, b, *rest = inputs
        x, w = output
        needs = Inputs(*ctx.needs_input_grad[2 : 2 + _INPUTS])
        keep_x = needs.confidence or any(ctx.needs_input_grad[2 + _INPUTS :])
        keep_w = keep_x or needs.mu or needs.ratios
        ctx.shape = b.shape
        ctx.set_materialize_grads(False)
        ctx.save_for_forward(x, w, y, *rest)
        ctx.save_for_backward(
            x if keep_x else None, w if keep_w else None, y if needs.confidence else None, *rest
        )

    @staticmethod
    def backward(ctx: Any, grad_x: Tensor | None, grad_w: Tensor | None) -> tuple[Tensor | None, ...]:
        # With the second equation divided by −c, the system is symmetric. So the gradients come from its
        # solution (p, q) for ρ b = grad_x and y = −grad_w:
        #     ∂y = −q    ∂b = ρ p    ∂μ = ⟨q, w/c⟩    ∂ρ = −⟨p, Aᵀ w⟩/ρ    ∂c = −μ (q/c)(w/c)
        #     ∂A = w pᵀ + q xᵀ    ∂M = −ρ p xᵀ
        refuse_old_vmap(grad_x, grad_w)
        x, w, y, mu, ratios, c, *tensors = ctx.saved_tensors
        system, linear = ctx.system, ctx.system.linear
        needs = Inputs(*ctx.needs_input_grad[2 : 2 + _INPUTS])
        of_a, of_m = system.split(tensors)
        a_needs, m_needs = system.split(ctx.needs_input_grad[2 + _INPUTS :])
        target = None if grad_w is None else -grad_w
        b = mu.new_zeros(ctx.shape) if grad_x is None else over_ratios(grad_x, ratios)

        grad_mu = grad_ratios = grad_c = None
        grad_m: Gradients = [None] * len(of_m)
        with no_autocast(b):
            need_q = needs.y or needs.mu or needs.confidence or any(a_needs)
            p, q = system.solve(need_q, target, b, mu, ratios, c, *tensors)
            grad_b = times_ratios(p, ratios)
            grad_a = linear.gradients([(w, p), (q, x)], of_a, a_needs)
            if any(m_needs):
                grad_m = system.penalty.gradients(-grad_b, x, of_m, m_needs)
            if needs.mu:
                grad_mu = dot(q, w if c is None else w / c.where(c > 0, 1)).sum_to_size(mu.shape)
            if needs.ratios:
                grad_ratios = -(p * linear.adjoint(w, of_a)).sum_to_size(ratios.shape) / ratios
            if needs.confidence:
                q_over_c = _over_confidence(q, c, mu, target, linear.apply(p, of_a))
                grad_c = -mu * q_over_c * _over_confidence(w, c, mu, y, linear.apply(x, of_a))
        return None, None, -q if needs.y else None, grad_b, grad_mu, grad_ratios, grad_c, *grad_a, *grad_m

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, Tensor | None]:
        # With u = w/c, the tangents are (dx, dw − dc u) for the right-hand sides
        #     dy − dA x − dμ u    and    db − dM x + (dAᵀ w + Aᵀ(dc u) − Aᵀ w dρ/ρ)/ρ
        refuse_old_vmap(*tangents)
        x, w, y, mu, ratios, c, *tensors = ctx.saved_tensors
        system, linear = ctx.system, ctx.system.linear
        d = Inputs(*tangents[2 : 2 + _INPUTS])
        of_a, of_m = system.split(tensors)
        a_moves, m_moves = system.split(tangents[2 + _INPUTS :])
        u = w if c is None else _over_confidence(w, c, mu, y, linear.apply(x, of_a))

        y_terms, pulls, b_terms = [torch.zeros_like(w), d.y], [torch.zeros_like(x)], [d.b]
        if (moved := linear.tangents(w, x, of_a, a_moves)) is not None:
            y_terms.append(-moved[0])
            pulls.append(moved[1])
        if d.mu is not None:
            y_terms.append(-d.mu * u)
        if d.ratios is not None:
            pulls.append(-linear.adjoint(w, of_a) * (d.ratios / ratios))
        if d.confidence is not None:
            pulls.append(linear.adjoint(d.confidence * u, of_a))
        if of_m and (moved_m := system.penalty.tangent(x, of_m, m_moves)) is not None:
            b_terms.append(-moved_m)
        db = total([over_ratios(sum(pulls[1:], pulls[0]), ratios), *b_terms])
        dx, dw = system.solve(True, total(y_terms), db, mu, ratios, c, *tensors)
        return dx, dw if d.confidence is None else dw + d.confidence * u

    @staticmethod
    def vmap(info: Any, dims: Any, system: System, need_w: bool, *inputs: Any) -> Any:
        shared = 2, 3, *range(_INPUTS, len(inputs))  # μ, the ratios and the tensors
        results = system.solve(True, *into_batch(info.batch_size, dims[2:], inputs, shared))
        return tuple(r.unflatten(0, (info.batch_size, -1)) for r in results if r is not None), (0, 0)


class _PlainSolve(torch.autograd.Function):
    """The same without `torch.func`, for whose sake `apply` would inspect its arguments at every call."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor | None]:
        output = _Solve.forward(*inputs)
        _Solve.setup_context(ctx, inputs, Solution(*output))
        return output

    backward = staticmethod(_Solve.backward)


def _over_confidence(w: Tensor, c: Tensor, mu: Tensor, y: Tensor | None, image: Tensor) -> Tensor:
    """w/c. It equals (y − A x)/μ, which cancels more, but holds where c is 0 too. `image` is A x."""
    return torch.where(c > 0, w / c.where(c > 0, 1), (-image if y is None else y - image) / mu)
