"""`torch.compile(fullgraph=True)` beside eager."""

from collections.abc import Callable
from functools import partial

import torch
import typer
from torch import Tensor

import fsr_torch as fsr
from benchmarks.cases import CASES, ours
from benchmarks.timing import Device, medians, show, use_device


def _both_ways(function: Callable[[Tensor], Tensor], v: Tensor) -> object:
    x = function(v)
    return torch.autograd.grad(x, v, x.detach())


def main(device: Device = None, seconds: float = 2.0) -> None:
    use_device(device)
    subjects: dict[str, tuple[Callable[[Tensor], Tensor], Tensor]] = {}
    for name in ("training", "photo"):
        y, prior, kernel = CASES[name].data()
        subjects[f"the layer, {name} case"] = partial(ours(CASES[name], y, kernel), y), prior
    network, small = fsr.pretrained().to(y.device).requires_grad_(False), torch.rand(1, 3, 96, 96)
    subjects["unrolled, 96×96 at ×4"] = partial(network, op=fsr.Resize(4)), small
    rows = []
    for name, (function, v) in subjects.items():
        ways = {"eager": function, "compiled": torch.compile(function, fullgraph=True, dynamic=False)}
        torch.testing.assert_close(*(way(v) for way in ways.values()), atol=1e-4, rtol=0)
        calls: dict[str, Callable[[], object]] = {how: partial(way, v) for how, way in ways.items()}
        leaf = v.clone().requires_grad_()
        calls |= {f"{how}, with backward": partial(_both_ways, way, leaf) for how, way in ways.items()}
        rows.append({"what": name, **medians(calls, seconds)})
    show("Compiled and eager, ms", rows)


if __name__ == "__main__":
    typer.run(main)
