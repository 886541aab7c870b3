"""One call of `admm`: its problem in real numbers, its state, and the result at any iteration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fsr_torch.closed_form.objective import working_dtype
from fsr_torch.closed_form.observation import dtype_of, observe
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.operators.interface import as_real, is_complex, wraps
from fsr_torch.splitting.fidelities import Fidelity, OnPairs
from fsr_torch.splitting.implicit import Accuracy, with_implicit_gradients
from fsr_torch.splitting.iteration import PRIOR, Iteration, Method, State, norm
from fsr_torch.splitting.progress import Progress, is_negative, yardstick
from fsr_torch.splitting.regularizers import Regularizer
from fsr_torch.splitting.result import ADMMResult
from fsr_torch.splitting.terms import rounded_within
from fsr_torch.splitting.updates import Splitting
from fsr_torch.support.checks import check_device, check_images
from fsr_torch.support.complex import from_pairs, paired, to_pairs, unpaired
from fsr_torch.support.tensors import first_tensor, no_autocast, stand_in


class Run:
    """The arguments are those of `admm`. With `implicit`, the start is computed without a graph."""

    def __init__(
        self,
        y: Observed,
        op: Degradation,
        regularizer: Regularizer,
        method: Method,
        confidence: Any,
        fidelity: Fidelity | None,
        bounds: Any,
        start: Tensor | ADMMResult | None,
        implicit: bool,
    ) -> None:
        like = first_tensor(y)
        x, last, self._earlier = _given_start(start, like)
        term = regularizer._term(wraps(op))
        self._as_pairs = dtype_of(y).is_complex or is_complex(op) or (x is not None and x.is_complex())
        if self._as_pairs:
            if bounds is not None:
                raise ValueError(f"complex values have no order, so they take no bounds; got {bounds}")
            op, y, confidence = as_real(op, y, confidence)
            x = None if x is None else to_pairs(x)
            fidelity = None if fidelity is None else OnPairs(fidelity, y)
        self._dtype = dtype_of(y)

        with no_autocast(like):
            observed = observe(y, op, confidence, working_dtype(self._dtype, like, op, term.transform))
            self._y = observed.y
            like_x = stand_in(observed.shape if x is None else x.shape, observed.y)
            if self._as_pairs:
                term, method = term.on_pairs(like_x.ndim), _on_pairs(method, like_x.ndim)
            self.iteration = iteration = Iteration(
                observed, regularizer, term, method, fidelity, bounds, like_x
            )
            with torch.set_grad_enabled(torch.is_grad_enabled() and not implicit):
                if last is not None:
                    self.state = iteration.resumed(last)
                else:
                    self.state = iteration.first(
                        iteration.smooth_start() if x is None else x.to(like_x.dtype)
                    )
        self._before = self.state
        self._progress: Progress | None = None
        self._first: Progress | None = None

    def step(self) -> None:
        self._before, self.state = self.state, self.iteration(self.state)
        self._progress = None
        if self._first is None:
            self._first = yardstick(self.progress(), self._earlier, self._y)

    def progress(self) -> Progress:
        if self._progress is None:
            self._progress = Progress(self.iteration.change(self._before, self.state), norm(self.state.x))
        return self._progress

    def distance(self) -> Progress:
        """The progress that a tolerance judges. A large μ makes short steps far from the minimum."""
        return self.progress().at_usual_mu(self.iteration.stiffness())

    def diverged(self) -> Tensor:
        """(B,)"""
        assert self._first is not None
        assert self.state.mu is not None
        return self.progress().has_blown_up(self._first) | is_negative(self.iteration.weight, self.state.mu)

    def may_stop(self, tol: float) -> bool:
        """Whether μ stays as it is, and each sample has met the tolerance or diverged."""
        schedule = self.iteration.schedule
        if tol == 0 or (schedule is not None and not schedule.has_ended(self.state.iterations)):
            return False
        progress = self.progress()
        assert self._first is not None
        # Most iterations are on their way, which this shows in a fraction of the operations.
        if ((progress.change > tol * progress.size) & (progress.change <= self._first.change)).any():
            return False
        return bool((self.distance().meets(tol) | self.diverged()).all())

    def result(self, tol: float) -> ADMMResult:
        state, prior, diverged = self.state, self.state.splittings[PRIOR], self.diverged()
        assert state.mu is not None
        with no_autocast(state.x):
            x, objective = self.iteration.outcome(state)
            primal, dual = self.iteration.residuals(self._before, state)
        return ADMMResult(
            self._for_user(x) if self._as_pairs else rounded_within(x, self._dtype, self.iteration.box),
            state.iterations,
            tol > 0 and bool((self.distance().meets(tol) & ~diverged).all()),
            objective,
            (state, (self._first, self.progress())),
            diverged=diverged,
            primal_residual=primal,
            dual_residual=dual,
            u=self._for_user(prior.u),
            dual=self._for_user(prior.dual),
            mu=unpaired(state.mu) if self._as_pairs else state.mu,
        )

    def attach_implicit_gradients(self, tol: float) -> None:
        """Takes the last step again, now with the gradients of a fixed point."""
        before = self._before
        before = before._replace(x=before.x.detach(), tx=before.tx.detach(), w=before.w.detach(), mu=None)

        def step_from(points: Sequence[Tensor]) -> State:
            # An iteration depends on L x and the dual only through their sum.
            splittings = {
                name: Splitting.without_dual(v) for name, v in zip(before.splittings, points, strict=True)
            }
            return self.iteration(before._replace(splittings=splittings))

        def points_of(state: State) -> list[Tensor]:
            return [splitting.v for splitting in state.splittings.values()]

        fixed = [point.detach() for point in points_of(before)]
        accuracy = Accuracy(self.state.iterations, tol)
        self.state = step_from(with_implicit_gradients(lambda v: points_of(step_from(v)), fixed, accuracy))

    def estimate(self) -> Tensor:
        """x as it stands, even before the first step."""
        return self._for_user(self.state.x)

    def _for_user(self, v: Tensor) -> Tensor:
        return from_pairs(v.to(self._dtype)) if self._as_pairs else v.to(self._dtype)


def _on_pairs(method: Method, axes: int) -> Method:
    method = method._replace(mu=paired(method.mu, 1 - axes))
    if (schedule := method.schedule) is None:
        return method
    return method._replace(schedule=replace(schedule, value=lambda i: paired(schedule.value(i), 1 - axes)))


def _given_start(
    start: Tensor | ADMMResult | None, y: Tensor
) -> tuple[Tensor | None, State | None, tuple[Progress, Progress] | None]:
    """The first estimate, the rest of an earlier run, and that run's yardstick and last progress."""
    if start is None:
        return None, None, None
    x, earlier = (start.x, start._state) if isinstance(start, ADMMResult) else (start, None)
    check_images("start", x, complex_too=True)
    check_device("start", x, "y", y)
    state, progress = earlier or (None, None)
    return _outside_inference(x), _outside_inference(state), progress


def _outside_inference(value: Any) -> Any:
    """With copies of any tensors from `inference_mode`, since autograd cannot save those."""
    if isinstance(value, Tensor):
        return value.clone() if value.is_inference() and not torch.is_inference_mode_enabled() else value
    if isinstance(value, dict):
        return {name: _outside_inference(part) for name, part in value.items()}
    if isinstance(value, (State, Splitting)):
        return type(value)(*map(_outside_inference, value))
    return value
