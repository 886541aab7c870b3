"""Run one part of the GPU benchmark, as in `python -m benchmarks.gpu.parts solves`."""

import os
from pathlib import Path

import torch
import typer

from benchmarks.cases import CASES
from benchmarks.gpu import solves
from benchmarks.gpu.clock import FAST, ON_CUDA, SWITCHES, Clock, wait
from fsr_torch.core.backends import backend_on


def profile(out: Path) -> None:
    """Where the host's and the device's time goes. trace.json opens in Perfetto."""
    calls = {
        "the large case": solves.our_calls(CASES["large"])[0],
        "the training case, learned": solves.our_calls(CASES["training"])[2],
        "Converse2D with backward": solves.converse_layer(),
    }
    activities = list(torch.profiler.supported_activities())
    for name, call in calls.items():
        for _ in range(3):
            call()
        with torch.profiler.profile(activities=activities) as found:
            for _ in range(10):
                call()
            wait()
        order = "self_device_time_total" if ON_CUDA else "self_cpu_time_total"
        table = found.key_averages().table(order, row_limit=14, max_name_column_width=36)
        print(f"## Ten calls of {name}\n\n```text\n{table}```\n")
    with torch.profiler.profile(activities=activities) as found:
        for call in calls.values():
            call()
        wait()
    found.export_chrome_trace(str(out / "trace.json"))


def main(part: str, out: Path = Path("results/gpu"), warm_up: bool = False) -> None:
    os.environ["FSR_NATIVE"] = SWITCHES[FAST]
    if ON_CUDA and backend_on(torch.device("cuda", 0)).name != "Triton":
        print("The Triton kernels cannot run here, so their column times the portable form too.")
    if part == "profile":
        out.mkdir(parents=True, exist_ok=True)
        profile(out)
    elif part in ("solves", "features"):
        getattr(solves, part)(Clock(warm_up))
    else:
        from benchmarks.gpu import networks  # Lightning is slow to import

        getattr(networks, part)(Clock(warm_up))


if __name__ == "__main__":
    typer.run(main)
