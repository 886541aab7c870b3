"""How soon total variation on Lena passes the objective that deepinv's ADMM reaches in 30 iterations."""

import math
import statistics
from contextlib import suppress
from itertools import product
from typing import Any

import torch
import typer
from deepinv.optim import ADMM, L2, TVPrior
from deepinv.physics import Downsampling
from torch import Tensor

import fsr_torch as fsr
from benchmarks.data import Data
from benchmarks.paper.problem import Problem
from benchmarks.paper.sparse import objective
from benchmarks.timing import Stopwatch, machine, show

WEIGHT = 1e-4
# deepinv's gradients stop at the border, and ours wrap around with this operator unless told otherwise.
TERMS = {padding: fsr.TotalVariation(WEIGHT, padding=padding) for padding in ("replicate", "circular")}


class StopError(Exception):
    pass


def peer(
    problem: Problem,
    step: float,
    inner: int,
    beta: float,
    warm: bool,
    goal: float = 0,
    limit: float = math.inf,
) -> tuple[float, Tensor | None]:
    """Seconds for 30 iterations, or until the goal is passed. Infinite if `limit` comes first."""
    physics = Downsampling(img_size=problem.truth.shape[1:], filter=problem.kernel[None, None], factor=4)
    prior = TVPrior(n_it_max=inner)
    prox, watch = prior.prox, Stopwatch()

    def watched(*args: Any, **kwargs: Any) -> Tensor:
        x = prox(*args, **kwargs)
        with watch.paused() as seconds:
            if seconds > limit or objective(problem, TERMS["replicate"], x) <= goal:
                raise StopError
        return x

    prior.prox = watched
    start = (lambda *_: {"est": (problem.aligned, torch.zeros_like(problem.aligned))}) if warm else None
    model = ADMM(L2(), prior, WEIGHT, step, beta, max_iter=1000 if goal else 30, custom_init=start)
    x = None
    with suppress(StopError):
        x = model(problem.y, physics)
    with watch.paused() as seconds:
        return seconds if seconds <= limit else math.inf, x


def ours(problem: Problem, term: fsr.TotalVariation, goal: float) -> tuple[float, int]:
    """Median seconds with the default penalty and start, building the operator included."""
    count = fsr.admm(
        problem.y, problem.op, term, tol=0, callback=lambda r: objective(problem, term, r.x) <= goal
    )
    if objective(problem, term, count.x) > goal:
        raise RuntimeError(f"the objective {goal} was not reached")
    times = []
    for _ in range(9):
        watch = Stopwatch()
        fsr.admm(problem.y, fsr.BlurDownsample(problem.kernel, 4), term, max_iter=count.iterations)
        with watch.paused() as seconds:
            times.append(seconds)
    return statistics.median(times), count.iterations


@torch.no_grad()
def main(data: Data) -> None:
    print(machine())
    problem = Problem(data, "lenna", bsnr=30)
    reference, x = min((peer(problem, 200, 20, 1, False) for _ in range(2)), key=lambda run: run[0])
    assert x is not None
    goals = {padding: objective(problem, term, x) for padding, term in TERMS.items()}
    best, settings = reference, None
    for option in product((1000, 400, 2500), (5, 2, 10), (1.7, 1.0), (True,)):
        seconds, _ = peer(problem, *option, goal=goals["replicate"], limit=best)
        if seconds < best:
            best, settings = seconds, option
    print(f"deepinv: {reference:.2f} s as given, {best:.2f} s at best")
    print(f"best (stepsize, n_it_max, beta, bicubic start): {settings}")
    rows = []
    for padding, term in TERMS.items():
        seconds, count = ours(problem, term, goals[padding])
        row = {
            "gradients": padding,
            "objective": f"{goals[padding]:.4f}",
            "iterations": count,
            "ms": 1e3 * seconds,
        }
        rows.append(row | {"sooner": reference / seconds, "sooner than the best": best / seconds})
    show("Ours, to pass deepinv's objective", rows, "g")


if __name__ == "__main__":
    typer.run(main)
