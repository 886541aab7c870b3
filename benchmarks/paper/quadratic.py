"""Algorithms 1 and 2: the ℓ2–ℓ2 problems."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import fsr_torch as fsr
from benchmarks.paper.baselines import back_projection, conjugate_gradients, split_admm
from benchmarks.paper.problem import Problem
from benchmarks.timing import medians, show
from fsr_torch.io.kernels import read_kernel

Method = Callable[[], Iterator[Tensor]]


def tables(data: Path) -> str:
    pepper, face = Problem(data, "pepper"), Problem(data, "face")
    shaken = Problem(data, "pepper", read_kernel(data / "kernels" / "levin_19x19.npy"), scale=2)
    text = ""
    for title, problem in (("Gaussian blur, ×4", pepper), ("camera shake, ×2", shaken)):
        rows = _bicubic(problem)
        rows += _compare("x̄ = bicubic", problem, problem.bicubic, 2e-3)
        rows += _compare("x̄ = truth", problem, problem.truth, 2e-2)
        text += show(f"Algorithm 1: pepper, {title}", rows, ".2f")
    rows = _bicubic(face)
    for bsnr in (40, 30):
        problem = Problem(data, "face", bsnr=bsnr)
        rows += _compare(
            f"true gradients, {bsnr} dB", problem, fsr.Gradient()(face.truth), 2e-3, fsr.Gradient()
        )
    return text + show("Algorithm 2: face", rows, ".2f")


def _bicubic(problem: Problem) -> list[dict[str, Any]]:
    ways = {"bicubic, as in the paper": problem.bicubic, "bicubic, aligned": problem.aligned}
    return [{"prior": "", "method": name, **problem.scores(x)} for name, x in ways.items()]


def _compare(
    label: str, problem: Problem, prior: Tensor, mu: float, transform: fsr.Gradient | None = None
) -> list[dict[str, Any]]:
    """Each baseline runs until it is within 1e-4 of the minimiser, relative to its norm."""
    closed = partial(fsr.solve, problem.y, prior, problem.op, mu, transform)
    start = prior if transform is None else problem.aligned
    penalties = torch.logspace(0, -3, 7).tolist()
    candidates: dict[str, list[Method]] = {
        "CG": [partial(conjugate_gradients, problem, prior, mu, transform)],
        "split ADMM": [partial(split_admm, problem, start, transform, mu, rho, prior) for rho in penalties],
    }
    if transform is None:
        candidates["back-projection"] = [partial(back_projection, problem, prior, mu)]
    calls: dict[str, Callable[[], Tensor]] = {"closed form": closed}
    counts = {}
    for name, methods in candidates.items():
        counts[name], method = fastest(methods, closed())
        calls[name] = partial(iterate, method, counts[name])
    times = medians(calls, 0, rounds=5)
    return [
        {
            "prior": label,
            "method": name,
            **problem.scores(call()),
            "ms": times[name],
            "iterations": counts.get(name),
        }
        for name, call in calls.items()
    ]


def iterate(method: Method, count: int) -> Tensor:
    return next(islice(method(), count - 1, None))


def fastest(methods: Sequence[Method], goal: Tensor) -> tuple[int, Method]:
    runs = [method() for method in methods]
    for count in range(1, 5000):
        for method, run in zip(methods, runs, strict=True):
            if (next(run) - goal).norm() <= 1e-4 * goal.norm():
                return count, method
    raise RuntimeError("a baseline did not reach the closed form's solution in 5000 iterations")


def plot(data: Path, path: Path) -> None:
    sweeps = [
        {f"BSNR {b} dB": Problem(data, "pepper", bsnr=b) for b in (20, 30, 40)},
        {f"{k}×{k} kernel": Problem(data, "pepper", fsr.kernels.gaussian(k, 3), bsnr=30) for k in (5, 9, 13)},
        {f"×{s}": Problem(data, "pepper", scale=s, bsnr=30) for s in (2, 4, 8)},
    ]
    mus = torch.logspace(-6, 1, 29).tolist()
    figure, grid = plt.subplots(2, 3, figsize=(11, 6), sharex=True, sharey="row", layout="constrained")
    for row, prior in zip(grid, ("bicubic", "truth"), strict=True):
        row[0].set_ylabel(f"RMSE, prior = {prior}")
        for axes, sweep in zip(row, sweeps, strict=True):
            for label, p in sweep.items():
                results = (fsr.solve(p.y, getattr(p, prior), p.op, mu) for mu in mus)
                axes.loglog(mus, [(x - p.truth).square().mean().sqrt() for x in results], label=label)
            axes.legend()
    figure.supxlabel("μ")
    figure.savefig(path, dpi=80)
