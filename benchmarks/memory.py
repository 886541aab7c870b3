"""What backward keeps, and time and peak memory on large pictures. Needs Linux."""

import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
import typer
from torch import Tensor

import fsr_torch as fsr
from benchmarks.cases import CASES, WAYS, Case
from benchmarks.timing import machine, medians, show


def saved(way: str, case: Case, learn_mu: bool = False) -> float:
    """Bytes that the graph keeps, over the output's."""
    y, prior, kernel = case.data()
    step = WAYS[way](case, y, kernel)
    if learn_mu:
        step = partial(step, mu=torch.tensor(1e-2, requires_grad=True))  # type: ignore[call-arg]
    return saved_bytes(partial(step, y, prior.requires_grad_())) / prior.nbytes


def saved_bytes(call: Callable[[], object]) -> int:
    """Those that autograd keeps for the call's backward pass."""
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        call()
    return sum(storages.values())


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def reset_peak() -> float:
    """The megabytes in use, from which the peak now starts again."""
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def run(way: str, case: Case) -> tuple[float, float]:
    """Milliseconds for a warm call, and the peak memory beyond the inputs, building the operator included."""
    small = case.resized(32 * case.scale, 32 * case.scale)
    y, prior, kernel = small.data()
    WAYS[way](small, y, kernel)(y, prior)  # load the libraries first
    y, prior, kernel = case.data()
    before = reset_peak()
    times = medians({way: partial(WAYS[way](case, y, kernel), y, prior)}, 0.5, rounds=3)
    return times[way], megabytes("VmHWM") - before


def first_solve(scale: int, with_prior: bool) -> dict[str, float]:
    """Of a mosaic after a blur, for an x of three megapixels. It factors a matrix for each frequency."""

    def mosaic() -> fsr.Degradation:
        return fsr.Mosaic("RGGB") @ fsr.BlurDownsample(fsr.kernels.gaussian(7, 1.0), scale)

    x = torch.rand(1, 3, 1536, 2048)
    y = mosaic()(x)
    fsr.solve(y[..., :8, :8], None, mosaic(), 1e-3)  # load the libraries first
    solve = partial(fsr.solve, y, x if with_prior else None, mosaic(), 1e-3)
    before = reset_peak()
    start = time.perf_counter()
    solve()
    first = 1e3 * (time.perf_counter() - start)
    warm = medians({"warm": solve}, 0.5, rounds=3)["warm"]
    return {"first, ms": first, "warm, ms": warm, "ratio": first / warm, "MiB": megabytes("VmHWM") - before}


def alone(function: Callable[..., Any], *args: Any) -> Any:
    """The function's result, from a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main() -> None:
    print(machine())
    case = CASES["motion"]
    kept = {way: saved(way, case) for way in WAYS}
    show(
        "Saved for backward, over the output", [{**kept, "ours, learned μ": saved("ours", case, True)}], ".3f"
    )
    rows: list[dict[str, Any]] = []
    for name in ("photo", "motion"):
        for size in ((1024, 1024), (2560, 4096)):
            rows.append({"case": name, "size": "×".join(map(str, size))})
            for way in WAYS:
                ms, peak = alone(run, way, CASES[name].resized(*size))
                rows[-1] |= {f"{way}, ms": ms, f"{way}, MiB": peak}
    show("Time and peak memory, each in a process of its own", rows, ".0f")
    rows = [
        {"scale": scale, "prior": str(with_prior), **alone(first_solve, scale, with_prior)}
        for scale in (2, 1)
        for with_prior in (True, False)
    ]
    show("The first solve of a mosaic", rows, ".0f")


if __name__ == "__main__":
    typer.run(main)
