"""One iteration of ADMM, as a map from one state to the next."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fsr_torch.closed_form.observation import Observation
from fsr_torch.operators.penalty import check_map, coefficient_stand_in
from fsr_torch.splitting.fidelities import Fidelity
from fsr_torch.splitting.guide import Guide
from fsr_torch.splitting.regularizers import Regularizer, Term
from fsr_torch.splitting.schedules import Schedule
from fsr_torch.splitting.steps import BOX, XStep
from fsr_torch.splitting.terms import DataTerm, box_of
from fsr_torch.splitting.updates import HALF_QUADRATIC, Splitting
from fsr_torch.support.checks import per_plane, per_sample
from fsr_torch.support.tensors import across_bands, is_map, no_autocast, spatial

PRIOR, DATA, BOUNDS = "prior", "data", "bounds"
"""The splittings u = L x, where L is T, A and the identity."""
_USUAL = 10
"""Up to so many times the default μ, a step within the tolerance shows that the minimum is near."""


class State(NamedTuple):
    """All that the next iteration depends on."""

    x: Tensor
    tx: Tensor
    w: Tensor
    """The x-step's own, where that iterates."""
    splittings: dict[str, Splitting]
    mu: Tensor | None
    """What the duals are scaled by. None is the next iteration's μ."""
    iterations: int
    """Of all runs together."""


class Method(NamedTuple):
    """The choices that change the way to the minimiser. Without a dual, they change the result too."""

    mu: float | Tensor | None
    schedule: Schedule | None
    has_dual: bool
    relaxation: float | None = None
    """None is the regulariser's own."""


class Iteration:
    """For pictures like x. Callers turn autocast off while they build it, and then leave it to a denoiser."""

    def __init__(
        self,
        observed: Observation,
        regularizer: Regularizer,
        term: Term,
        method: Method,
        fidelity: Fidelity | None,
        bounds: Any,
        x: Tensor,
    ) -> None:
        self._observed = observed
        self._regularizer = regularizer
        self._term = term
        self._x = x
        self._guide = Guide(observed)
        self._coefficients = coefficient_stand_in(term.transform, x)
        self.weight = per_sample("weight", term.weight, self._coefficients, maps=True)
        if is_map(self.weight) and term.transform is not None:
            check_map(term.transform, "weight")
        self.box = box_of(bounds, x)
        self._data = DataTerm(observed, self._guide, fidelity, x.ndim)

        relaxation = regularizer._relaxation if method.relaxation is None else method.relaxation
        self._relaxations = dict.fromkeys((PRIOR, DATA, BOUNDS), relaxation)
        if not method.has_dual:
            self._relaxations[PRIOR] = HALF_QUADRATIC
        self.schedule = method.schedule
        self._unit = self._unit_of_schedule(method.mu)
        self._use_mu_of(0)

    def smooth_start(self) -> Tensor:
        mu = self._mu.mean(spatial(self._mu), keepdim=True)
        return self._guide.start(mu / self._data.weight)

    def first(self, x: Tensor) -> State:
        """With duals of 0."""
        tx = self._x_step.transformed(x)
        splittings = {name: Splitting.without_dual(image) for name, image in self._images(x, tx).items()}
        return State(x, tx, torch.zeros_like(self._x_step.objective.y), splittings, None, 0)

    def resumed(self, last: State) -> State:
        """The state of another run. Its duals are kept, even if μ or the splittings have changed."""
        state = self.first(last.x.to(self._mu.dtype))
        for name in state.splittings.keys() & last.splittings.keys():
            new, (image, u, v, _) = state.splittings[name], last.splittings[name]
            if u.shape != new.u.shape:
                raise ValueError(
                    f"start is from a run whose {name} term had shape {tuple(u.shape)}, and this "
                    f"one's has {tuple(new.u.shape)}; pass start=result.x to keep only the picture"
                )
            image, u, v = (part.to(new.u.dtype) for part in (image, u, v))
            v = new.v if self._relaxations[name] == HALF_QUADRATIC else v + (new.image - image)
            state.splittings[name] = new._replace(u=u, v=v)
        w = last.w.to(state.w.dtype) if last.w.shape == state.w.shape else state.w
        return state._replace(w=w, mu=last.mu, iterations=last.iterations)

    def __call__(self, state: State) -> State:
        with no_autocast(state.x):
            if self.schedule is not None:
                self._use_mu_of(state.iterations)
            splittings = self._rescaled(state)
        for name, splitting in splittings.items():
            splittings[name] = splitting._replace(u=self._prox(name, splitting.v, state.iterations))

        with no_autocast(state.x):
            targets = {
                name: splitting.for_solve(self._relaxations[name]) for name, splitting in splittings.items()
            }
            y = targets.get(DATA, self._x_step.objective.y)
            x, w = self._x_step(y, targets[PRIOR], targets.get(BOUNDS), state[:3])
            tx = self._x_step.transformed(x)
            for name, image in self._images(x, tx).items():
                splittings[name] = splittings[name].after_solve(image, self._relaxations[name])
        return State(x, tx, w, splittings, self._mu, state.iterations + 1)

    @torch.no_grad()
    def change(self, before: State, after: State) -> Tensor:
        """How far each sample is from a fixed point. Without a dual, L x − u stays, so T x must settle."""
        moves = [
            after.tx - before.tx if self._relaxations[name] == HALF_QUADRATIC else splitting.gap
            for name, splitting in after.splittings.items()
        ]
        return torch.stack([norm(move) for move in moves if move is not None]).amax(0)

    @torch.no_grad()
    def stiffness(self) -> Tensor:
        """How many times the largest usual μ each sample's is, or 1 if it is less, (B|1,)."""
        return _mean(self._mu / (_USUAL * self._default_mu)).flatten().clamp_min(1)

    @torch.no_grad()
    def residuals(self, before: State, after: State) -> tuple[Tensor, Tensor]:
        """Each sample's ‖L x − u‖ and ‖Lᵀ μ (u − the u before)‖, over all splittings (Boyd et al. 2011)."""
        primal = torch.stack([norm(part.image - part.u) for part in after.splittings.values()]).norm(dim=0)
        moves = {name: part.u - before.splittings[name].u for name, part in after.splittings.items()}
        pull = across_bands(self._mu, moves[PRIOR]) * moves[PRIOR]
        pull = pull if self._term.transform is None else self._term.transform.adjoint(pull)
        if DATA in moves:
            pull = pull + self._x_step.adjoint(self._data.weight * moves[DATA])
        if BOUNDS in moves:
            pull = pull + BOX * _mean(self._mu) * moves[BOUNDS]
        return primal, norm(pull)

    def outcome(self, state: State) -> tuple[Tensor, Tensor]:
        """x within its bounds, and each sample's objective there."""
        x = state.x if self.box is None else state.x.clamp(*self.box)
        tx = state.tx if self.box is None else self._x_step.transformed(x)
        objective = self._data.value(self._x_step.image(x))
        if (terms := self._term.value(tx)) is None:
            return x, objective
        terms = terms.view(-1, 1) if terms.ndim < 2 else terms
        return x, objective + (across_bands(self.weight, terms) * terms).flatten(1).sum(1)

    def _unit_of_schedule(self, mu: float | Tensor | None) -> Tensor | None:
        """The given or the default μ. None if the schedule needs neither."""
        if self.schedule is not None and not self.schedule.is_relative:
            return None
        return self._default_mu if mu is None else self._checked("mu", mu)

    @cached_property
    def _default_mu(self) -> Tensor:
        """From the mean of a map of weights, so that the x-step stays exact."""
        weight, guide = self.weight.mean(spatial(self._x), keepdim=True), self._guide
        with no_autocast(weight):
            mu = self._regularizer._default_mu(weight, guide.contrast, guide.pictures(), self._coefficients)
        return self._checked("mu", mu)

    def _use_mu_of(self, iteration: int) -> None:
        mu = self._unit
        if self.schedule is not None:
            value = self._checked(f"mu_schedule[{iteration}]", self.schedule.value(iteration))
            mu = value if mu is None else mu * value
        assert mu is not None
        self._mu = mu
        self._x_step = XStep(
            self._observed,
            self._term.transform,
            mu / self._data.weight,
            self._x,
            self._regularizer._reduction,
            self.box is not None,
        )

    def _checked(self, name: str, mu: float | Tensor) -> Tensor:
        return per_plane(name, self._observed.for_x(mu, self._x.ndim), self._coefficients, maps=True)

    def _rescaled(self, state: State) -> dict[str, Splitting]:
        """The splittings, with their duals scaled by this iteration's μ. The data term's has no μ."""
        splittings = dict(state.splittings)
        if state.mu is None or state.mu is self._mu:
            return splittings
        ratio = state.mu.to(self._mu) / self._mu
        for name, factor in ((PRIOR, across_bands(ratio, state.tx)), (BOUNDS, _mean(ratio))):
            if (old := splittings.get(name)) is not None and self._relaxations[name] != HALF_QUADRATIC:
                splittings[name] = old._replace(v=old.v.addcmul(old.dual, factor - 1))
        return splittings

    def _images(self, x: Tensor, tx: Tensor) -> dict[str, Tensor]:
        """L x, for each splitting."""
        images = {PRIOR: tx}
        if self._data.is_split:
            images[DATA] = self._x_step.image(x)
        if self.box is not None:
            images[BOUNDS] = x
        return images

    def _prox(self, name: str, v: Tensor, iteration: int) -> Tensor:
        if name == BOUNDS and self.box is not None:
            return v.clamp(*self.box)
        if name == DATA:
            with no_autocast(v):
                return self._data.prox(v)
        u = self._term.prox(v, across_bands(self.weight / self._mu, v), iteration)
        if u.shape != v.shape:
            raise ValueError(
                f"{type(self._regularizer).__name__} turned shape {tuple(v.shape)} into {tuple(u.shape)}; "
                "expected its prox or denoiser to keep the shape"
            )
        return u.to(v.dtype)  # a denoiser may run under autocast


def norm(x: Tensor) -> Tensor:
    """Of each sample."""
    return torch.linalg.vector_norm(x.detach().flatten(1), dim=1)


def _mean(values: Tensor) -> Tensor:
    """Of each sample, with all axes kept."""
    return values.mean((1, *spatial(values)), keepdim=True)
