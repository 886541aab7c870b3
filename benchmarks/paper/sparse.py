"""Algorithms 4 and 5: total variation and wavelets, beside Ng's split ADMM."""

from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import fsr_torch as fsr
from benchmarks.paper.baselines import split_admm
from benchmarks.paper.problem import Problem
from benchmarks.timing import Stopwatch, medians, show
from fsr_torch.metrics import psnr

PICTURES = ("lenna", "monarch", "barbara")


@dataclass(frozen=True)
class Setting:
    regularizer: fsr.Regularizer
    iterations: int
    mu: float | None = None
    from_bicubic: bool = False


SETTINGS = {
    "TV": Setting(fsr.TotalVariation(2e-5, padding="circular"), 100),
    "undecimated Haar": Setting(fsr.WaveletL1(2e-5, levels=1, undecimated=True), 150),
    "Haar, near its minimum": Setting(fsr.WaveletL1(1e-4), 100, 2.5e-3),
    "Haar, stopped early": Setting(fsr.WaveletL1(5.9e-7), 164, 0.05, from_bicubic=True),
}


class Trace:
    """Seconds, objective and ISNR of each iterate. Measuring takes none of the seconds."""

    def __init__(self, problem: Problem, regularizer: fsr.Regularizer) -> None:
        self.problem, self.regularizer, self.watch = problem, regularizer, Stopwatch()
        self.points: list[tuple[float, float, float]] = []

    def add(self, x: Tensor) -> float:
        with self.watch.paused() as seconds:
            self.x, truth = x, self.problem.truth
            value = objective(self.problem, self.regularizer, x)
            self.points.append((seconds, value, psnr(x, truth) - psnr(self.problem.bicubic, truth)))
        return value

    def row(self) -> dict[str, float]:
        return {**self.problem.scores(self.x), "s": self.points[-1][0], "iterations": len(self.points)}


def objective(problem: Problem, regularizer: Any, x: Tensor) -> float:
    penalty = regularizer.value(regularizer.transform(x)).double().sum()
    return ((problem.y - problem.op(x)).double().square().sum() / 2 + regularizer.weight * penalty).item()


def ours(problem: Problem, setting: Setting) -> Trace:
    trace, start = Trace(problem, setting.regularizer), problem.bicubic if setting.from_bicubic else None
    arguments = (problem.y, problem.op, setting.regularizer, setting.mu, setting.iterations, 0)
    fsr.admm(*arguments, start=start, callback=lambda result: trace.add(result.x))
    # For a callback, `admm` computes the objective and the residuals, which is measuring too.
    seconds = medians({"plain": partial(fsr.admm, *arguments, start=start)}, 0, 3)["plain"] / 1e3
    share = seconds / trace.points[-1][0]
    trace.points = [(share * at, value, isnr) for at, value, isnr in trace.points]
    return trace


def split(problem: Problem, regularizer: Any, rho: float, threshold: float) -> Any:
    prox = partial(regularizer.prox, step=torch.tensor(threshold))
    return split_admm(
        problem, problem.aligned, regularizer.transform, regularizer.weight / threshold, rho, prox
    )


def tune(problem: Problem, regularizer: fsr.Regularizer) -> tuple[float, float]:
    """The split ADMM's two penalties that give the lowest objective after 60 iterations."""
    grid = product((0.01, 0.03, 0.1, 0.3, 1.0), (0.003, 0.01, 0.03, 0.1))
    return min(
        grid,
        key=lambda pair: objective(
            problem, regularizer, next(islice(split(problem, regularizer, *pair), 59, None))
        ),
    )


def tables(data: Path, path: Path) -> str:
    problems = {name: Problem(data, name) for name in PICTURES}
    rows: list[dict[str, Any]] = [
        {"prior": "", "picture": name, "method": "bicubic, as in the paper", **p.scores(p.bicubic)}
        for name, p in problems.items()
    ]
    figure, grid = plt.subplots(2, 3, figsize=(11, 6), sharex="col", layout="constrained")
    for column, (label, setting) in enumerate(SETTINGS.items()):
        tuned = None if setting.from_bicubic else tune(problems["lenna"], setting.regularizer)
        print(f"{label}: split ADMM's (rho, threshold) = {tuned}", flush=True)
        for colour, (name, problem) in enumerate(problems.items()):
            traces = {"closed-form ADMM": ours(problem, setting)}
            if tuned is not None:  # it runs until it reaches our objective
                goal, trace = traces["closed-form ADMM"].points[-1][1], Trace(problem, setting.regularizer)
                for x in islice(split(problem, setting.regularizer, *tuned), 500):
                    if trace.add(x) <= goal:
                        break
                traces["split ADMM"] = trace
                least = min(point[1] for trace in traces.values() for point in trace.points)
                for (method, trace), style in zip(traces.items(), ("-", "--"), strict=True):
                    seconds, values, isnr = zip(*trace.points, strict=True)
                    line = {"linestyle": style, "color": f"C{colour}", "label": f"{name}, {method}"}
                    grid[0, column].loglog(seconds, [value / least for value in values], **line)
                    grid[1, column].semilogx(seconds, isnr, **line)
                grid[0, column].set(title=label, ylim=(0.99, 1.6))
            rows += [{"prior": label, "picture": name, "method": m, **t.row()} for m, t in traces.items()]
    grid[0, 0].set_ylabel("objective / least")
    grid[1, 0].set_ylabel("ISNR, dB")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("seconds")
    figure.savefig(path, dpi=80)
    return show("Algorithms 4 and 5", rows, ".2f")
