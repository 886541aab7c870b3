"""How a network's solves, which minimise a squared error, serve another fidelity."""

import torch
from torch import Tensor

from fsr_torch.closed_form.missing import filled
from fsr_torch.closed_form.observation import Observation
from fsr_torch.operators.interface import packed
from fsr_torch.splitting.fidelities import Fidelity, curvature
from fsr_torch.support.modes import tracing


class DataSplitting:
    """The splitting z = A x, by the method of Peaceman and Rachford. With v = A x + its scaled dual:

        t = 2 prox(v) − v      x = the solve with t in place of y      v = 2 A x − t

    The prox's step is the inverse of the fidelity's curvature. So t is y itself wherever the fidelity is
    the squared error, and the network departs from its plain form only as far as the fidelity does.
    `variance`, (B,), is that of the noise which the call states.
    """

    def __init__(self, fidelity: Fidelity, observed: Observation, variance: Tensor) -> None:
        self._fidelity = fidelity
        self._op = observed.op
        # A value that is missing may be out of a fidelity's range.
        self._y = y = filled(observed.y, observed.confidence)
        if not tracing():
            fidelity._check(y)
        variance = variance.view(-1, *[1] * (y.ndim - 1))
        own = fidelity._variance(y) + torch.zeros_like(variance)
        self.variance = own.flatten()
        """That of the noise which the fidelity stands for, (B,)."""
        self._step = _halving_step(fidelity, y, (variance + own).sqrt())
        self._target = y
        self.x: Tensor | None = None
        """The result of the last solve, which its caller sets."""

    def target(self) -> Tensor:
        """What the next solve takes in place of the packed y."""
        if self.x is not None:
            v = 2 * packed(self._op, self._op(self.x)) - self._target
            # A user's prox may work in place.
            self._target = 2 * self._fidelity.prox(v.clone(), self._y.clone(), self._step) - v
        return self._target


@torch.no_grad()
def _halving_step(fidelity: Fidelity, y: Tensor, residual: Tensor) -> Tensor:
    """The step at which the prox halves that residual. It is exact where the fidelity is quadratic."""
    rough = 1 / curvature(fidelity, y, 1.0, residual)
    left = (fidelity.prox(y + residual, y.clone(), rough) - y) / residual
    share = left.mean(tuple(range(1, y.ndim)), keepdim=True).clamp(0.25, 0.75)
    return rough * share / (1 - share)
