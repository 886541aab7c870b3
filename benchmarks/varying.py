"""`VaryingBlur` beside deepinv's `SpaceVaryingBlur` with decimation, at equal error."""

from collections.abc import Callable
from functools import partial
from typing import Any

import deepinv as dinv
import torch
import torch.nn.functional as F
import typer
from torch import Tensor

import fsr_torch as fsr
from benchmarks.solves import photo
from benchmarks.timing import machine, medians, show

MU, SIDE, SCALE = 1e-3, 256, 2
ERROR = 5e-3
"""Each solver gets the loosest of its tolerances that keeps every pixel this close to the float64 result.
deepinv's default solver comes no closer in float32."""
TOLERANCES = [10 ** (-n / 2) for n in range(2, 15)]
MOST_ITERATIONS = 300


def lens(cells: int, taps: int) -> Tensor:
    """Kernels that widen and stretch along the radius."""
    down, across = torch.meshgrid(*[torch.linspace(-1, 1, cells)] * 2, indexing="ij")
    places = zip(
        down.hypot(across).flatten().tolist(), down.atan2(across).rad2deg().flatten().tolist(), strict=True
    )
    kernels = [fsr.kernels.anisotropic(taps, (0.8 + 1.2 * r, 0.8 + 0.4 * r), angle) for r, angle in places]
    return torch.stack(kernels).unflatten(0, (cells, cells))


def peer(kernels: Tensor, x: Tensor) -> Any:
    """deepinv's physics, with direct convolutions or FFTs, whichever is faster."""
    count = kernels.shape[0] * kernels.shape[1]
    shares = F.interpolate(torch.eye(count).view(1, count, *kernels.shape[:2]), (SIDE, SIDE), mode="bilinear")
    blur = partial(dinv.physics.SpaceVaryingBlur, kernels.flatten(0, 1)[None, None], shares[None], "reflect")
    decimation = dinv.physics.Downsampling((3, SIDE, SIDE), None, SCALE)
    ways = {"direct": decimation * blur(use_fft=False), "FFT": decimation * blur(use_fft=True)}
    times = medians({name: partial(physics.A_adjoint_A, x) for name, physics in ways.items()}, 0, rounds=3)
    return ways[min(times, key=times.__getitem__)]


def row(kernels: Tensor, seconds: float) -> dict[str, Any]:
    op, x = fsr.VaryingBlur(kernels, SCALE), photo(SIDE)
    y, prior = op(x), x.roll(1, 3)
    exact = fsr.solve(y.double(), prior.double(), op, MU)
    physics = peer(kernels, x)
    torch.testing.assert_close(physics.A(x), y)
    theirs = partial(physics.prox_l2, prior, y, 1 / MU, max_iter=MOST_ITERATIONS)
    ways = {
        "ours": partial(fsr.solve, y, prior, op, MU),
        "deepinv, LSQR": partial(theirs, solver="lsqr"),
        "deepinv, CG": partial(theirs, solver="CG"),
    }

    def error(call: Callable[[], Tensor]) -> float:
        return (call() - exact).abs().max().item()

    calls: dict[str, Callable[[], Tensor]] = {}
    for name, way in ways.items():
        trials = (partial(way, tol=tol) for tol in TOLERANCES)
        calls[name] = next(
            (call for call in trials if error(call) <= ERROR), partial(way, tol=TOLERANCES[-1])
        )
    calls["ours, by default"] = ways["ours"]
    times = medians(calls, seconds, rounds=3)
    network = medians({"unrolled": partial(fsr.pretrained("unrolled"), y, op, 0.01)}, 0, rounds=3)
    cells = {name: f"{times[name]:.0f} ±{error(call):.0e}" for name, call in calls.items()}
    gain = min(times["deepinv, LSQR"], times["deepinv, CG"]) / times["ours"]
    return {"kernels": "×".join(map(str, kernels.shape)), **cells, "speed-up": gain, **network}


@torch.no_grad()
def main(seconds: float = 2.0) -> None:
    print(machine())
    two = torch.stack([fsr.kernels.gaussian(9, width) for width in (0.8, 2.0)])[None]
    rows = [row(kernels, seconds) for kernels in (two, lens(4, 15))]
    show(f"A solve on 3×{SIDE}×{SIDE} at ×{SCALE} with μ = {MU}, ms", rows)


if __name__ == "__main__":
    typer.run(main)
