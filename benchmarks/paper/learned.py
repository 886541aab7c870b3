"""The learned prior on zebra, with our network where the paper has sparse coding."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from torch import Tensor

import fsr_torch as fsr
from benchmarks.paper.baselines import back_projection
from benchmarks.paper.problem import Problem
from benchmarks.paper.quadratic import fastest, iterate
from benchmarks.timing import medians, show

_MU = 2e-3


def table(data: Path) -> str:
    problem, network = Problem(data, "zebra"), fsr.pretrained("prior")
    assert isinstance(network, fsr.PriorNet)
    predict = partial(network.predict, problem.y, problem.op, problem.y.std().item() / 100)
    closed = partial(fsr.solve, problem.y, predict(), problem.op, _MU)
    count, descent = fastest([partial(back_projection, problem, predict(), _MU)], closed())
    calls: dict[str, Callable[[], Tensor]] = {
        "network alone": predict,
        f"then back-projection, {count} iterations": partial(iterate, descent, count),
        "then the closed form": closed,
    }
    times = medians(calls, 1)
    results = {"bicubic, as in the paper": problem.bicubic, "bicubic, aligned": problem.aligned}
    results |= {name: call() for name, call in calls.items()}
    rows = [{"method": name, **problem.scores(x), "ms": times.get(name)} for name, x in results.items()]
    return show("A learned prior: zebra", rows, ".2f")
