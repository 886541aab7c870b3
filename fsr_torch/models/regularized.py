"""The stages of an `UnrolledADMM` whose priors are regularisers. Each is one iteration of `admm`."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.operators.interface import check_observation
from fsr_torch.splitting.iteration import Method
from fsr_torch.splitting.loop import admm
from fsr_torch.splitting.regularizers import Regularizer
from fsr_torch.splitting.run import Run
from fsr_torch.splitting.schedules import Schedule
from fsr_torch.support.modes import eager
from fsr_torch.support.positive import from_log


class DefaultPenalties(nn.Module):
    """Learns each stage's μ, as a multiple of the one that `admm` chooses."""

    def __init__(self, stages: int) -> None:
        super().__init__()
        self.log_factors = nn.Parameter(torch.zeros(stages))


def are_regularizers(priors: Iterable[nn.Module], keep_flat: bool, sigma: object) -> bool:
    kinds = {isinstance(prior, Regularizer) for prior in priors}
    if len(kinds) > 1:
        raise TypeError("the priors mix regularisers and networks; wrap each network in fsr.PlugAndPlay")
    if True in kinds and (keep_flat or sigma is not None):
        raise ValueError(
            "keep_flat and sigma are for networks, and the prior is a Regularizer; leave them out"
        )
    return True in kinds


class Stages(NamedTuple):
    estimates: list[Tensor]
    """The start, and each stage's x."""
    mus: list[Tensor]


@eager("an UnrolledADMM with a Regularizer")
def regularized_stages(
    model: Any, y: Observed, op: Degradation, confidence: Observed, start: Tensor | None
) -> Stages:
    check_observation(op, y)
    is_relative = isinstance(model.penalties, DefaultPenalties)
    values = from_log(model.penalties.log_factors) if is_relative else model.mu
    schedule: Any = Schedule.of(values.unbind(), is_relative)
    if start is None:
        method = Method(None, schedule, model.dual)
        start = Run(y, op, model.priors[0], method, confidence, model.fidelity, None, None, False).estimate()

    options = {"confidence": confidence, "fidelity": model.fidelity, "dual": model.dual}
    stage: Any = partial(admm, y, op, max_iter=1, tol=0, mu_schedule=schedule, **options)
    if model.checkpointing and torch.is_grad_enabled():
        stage = partial(checkpoint, stage, use_reentrant=False)
    stages, last = Stages([start], []), None
    for k in range(model.stages):
        last = stage(model.priors[k % len(model.priors)], start=last or start)
        stages.estimates.append(last.x)
        stages.mus.append(last.mu.expand(len(last.x), *last.mu.shape[1:]))
    return stages
