"""One iteration of ADMM, as a map from one state to the next."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from fsr_torch.closed_form.observation import Observation
from fsr_torch.operators.penalty import check_map, coefficient_stand_in
from fsr_torch.splitting.fidelities import Fidelity
from fsr_torch.splitting.guide import Guide
from fsr_torch.splitting.regularizers import Regularizer, Term
from fsr_torch.splitting.steps import XStep
from fsr_torch.splitting.terms import DataTerm, box_of
from fsr_torch.support.checks import per_plane, per_sample
from fsr_torch.support.tensors import across_bands, is_map, no_autocast, spatial

PRIOR, DATA, BOUNDS = "prior", "data", "bounds"
"""The splittings u = L x, where L is T, A and the identity."""


class State(NamedTuple):
    """All that the next iteration depends on."""

    x: Tensor
    tx: Tensor
    w: Tensor
    """The x-step's own, where that iterates."""
    z: dict[str, Tensor]
    """For each splitting, u plus the scaled dual. The prox takes them apart."""
    mu: Tensor
    """What the duals are scaled by."""
    iterations: int
    """Of all runs together."""


class Iteration:
    """For pictures like x. Callers turn autocast off while they build it, and then leave it to a denoiser."""

    def __init__(
        self,
        observed: Observation,
        regularizer: Regularizer,
        term: Term,
        mu: float | Tensor | None,
        fidelity: Fidelity | None,
        bounds: Any,
        x: Tensor,
    ) -> None:
        self._regularizer = regularizer
        self._term = term
        self._guide = guide = Guide(observed)
        coefficients = coefficient_stand_in(term.transform, x)
        self._weight = per_sample("weight", term.weight, coefficients, maps=True)
        if is_map(self._weight) and term.transform is not None:
            check_map(term.transform, "weight")
        if mu is None:  # from the mean of a map, so that the x-step stays exact
            mean = self._weight.mean(spatial(x), keepdim=True)
            mu = regularizer._default_mu(mean, guide.contrast, guide.pictures(), coefficients)
        self._mu = per_plane("mu", observed.for_x(mu, x.ndim), coefficients, maps=True)
        self.box = box_of(bounds, x)
        self._data = DataTerm(observed, guide, fidelity, x.ndim)
        self._x_step = XStep(
            observed,
            term.transform,
            self._mu / self._data.weight,
            x,
            regularizer._reduction,
            self.box is not None,
        )

    def smooth_start(self) -> Tensor:
        mu = self._mu.mean(spatial(self._mu), keepdim=True)
        return self._guide.start(mu / self._data.weight)

    def first(self, x: Tensor) -> State:
        """With duals of 0."""
        tx = self._x_step.transformed(x)
        return State(x, tx, torch.zeros_like(self._x_step.objective.y), self._images(x, tx), self._mu, 0)

    def resumed(self, last: State) -> State:
        """The state of another run. Its duals are kept, even if μ or the splittings have changed."""
        state = self.first(last.x.to(self._mu.dtype))
        z = dict(state.z)
        for name in z.keys() & last.z.keys():
            if last.z[name].shape != z[name].shape:
                raise ValueError(
                    f"start is from a run whose {name} term had shape {tuple(last.z[name].shape)}, and this "
                    f"one's has {tuple(z[name].shape)}; pass start=result.x to keep only the picture"
                )
            z[name] = last.z[name].to(z[name].dtype)
        if not torch.equal(last.mu, self._mu):
            z[PRIOR] = torch.lerp(state.tx, z[PRIOR], across_bands(last.mu.to(state.x) / self._mu, state.tx))
        w = last.w.to(state.w.dtype) if last.w.shape == state.w.shape else state.w
        return State(state.x, state.tx, w, z, self._mu, last.iterations)

    def __call__(self, state: State) -> tuple[State, Tensor]:
        """The next state, and for each sample the largest ‖L x − u‖."""
        schedule = self._regularizer._schedule(state.iterations)
        u = {PRIOR: self._prox(state.z[PRIOR], state.iterations)}  # a denoiser may run under autocast
        with no_autocast(state.x):
            if DATA in state.z:
                u[DATA] = self._data.prox(state.z[DATA])
            if self.box is not None:
                u[BOUNDS] = state.z[BOUNDS].clamp(*self.box)
            targets = {name: torch.lerp(z, u[name], 2) for name, z in state.z.items()}
            if schedule is not None:  # a schedule is half-quadratic splitting, which keeps no dual
                self._x_step.scale_mu(schedule)
                targets[PRIOR] = u[PRIOR]

            y = targets.get(DATA, self._x_step.objective.y)
            x, w = self._x_step(y, targets[PRIOR], targets.get(BOUNDS), state[:3])
            tx = self._x_step.transformed(x)
            gaps = {name: image - u[name] for name, image in self._images(x, tx).items()}
            z = {
                name: state.z[name].add(gap, alpha=self._regularizer._relaxation)
                for name, gap in gaps.items()
            }
            if schedule is not None:
                z[PRIOR] = tx
            largest = torch.stack([norm(gap) for gap in gaps.values()]).amax(0)
        return State(x, tx, w, z, self._mu, state.iterations + 1), largest

    def outcome(self, state: State) -> tuple[Tensor, Tensor]:
        """x within its bounds, and each sample's objective there."""
        x = state.x if self.box is None else state.x.clamp(*self.box)
        tx = state.tx if self.box is None else self._x_step.transformed(x)
        objective = self._data.value(self._x_step.image(x))
        if (terms := self._term.value(tx)) is None:
            return x, objective
        terms = terms.view(-1, 1) if terms.ndim < 2 else terms
        return x, objective + (across_bands(self._weight, terms) * terms).flatten(1).sum(1)

    def _images(self, x: Tensor, tx: Tensor) -> dict[str, Tensor]:
        """L x, for each splitting."""
        images = {PRIOR: tx}
        if self._data.is_split:
            images[DATA] = self._x_step.image(x)
        if self.box is not None:
            images[BOUNDS] = x
        return images

    def _prox(self, z: Tensor, iteration: int) -> Tensor:
        u = self._term.prox(z, across_bands(self._weight / self._mu, z), iteration)
        if u.shape != z.shape:
            raise ValueError(
                f"{type(self._regularizer).__name__} turned shape {tuple(z.shape)} into {tuple(u.shape)}; "
                "expected its prox or denoiser to keep the shape"
            )
        return u.to(z.dtype)


def norm(x: Tensor) -> Tensor:
    """Of each sample."""
    return torch.linalg.vector_norm(x.detach().flatten(1), dim=1)
