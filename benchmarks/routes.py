"""Every periodic route on every shape, beside the one that the package chooses."""

from functools import partial
from typing import Any

import torch
import typer

import fsr_torch as fsr
from benchmarks.cases import CASES, MU, NEARBY, Case
from benchmarks.timing import machine, medians, show
from fsr_torch._tensors import CHUNK
from fsr_torch.operators.routes.base import Route
from fsr_torch.operators.routes.cg import CG
from fsr_torch.operators.routes.choice import choose, separable
from fsr_torch.operators.routes.chunked import Chunked
from fsr_torch.operators.routes.fourier import Fourier
from fsr_torch.operators.routes.packed import Packed
from fsr_torch.operators.routes.polyphase import Polyphase
from fsr_torch.operators.routes.separable import factorize

SHAPES = [
    *CASES.values(),
    *NEARBY.values(),
    Case((16, 3, 96, 96), 4, 9),
    Case((4, 3, 192, 192), 3, 9),
    Case((1, 3, 512, 512), 1, 25),
    Case((1, 3, 1024, 1024), 2, 25, (1, 1)),
    Case((1, 3, 768, 768), 3, 25, (1, 1)),
    Case((1, 3, 512, 512), 4, 25, (1, 1)),
    Case((1, 3, 512, 512), 2, 5, (1, 1)),
    Case((1, 3, 296, 328), 4, 25, (1, 1)),
    Case((16, 3, 99, 99), 3, 25, (16, 1)),
    Case((16, 3, 104, 88), 4, 25, (16, 1)),
]


def main(seconds: float = 1.0) -> None:
    print(machine())
    rows: list[dict[str, Any]] = []
    for case in SHAPES:
        y, prior, stencil = case.data()
        axes = fsr.BlurDownsample(stencil, case.scale)._axes(case.shape[2:])
        planes = CHUNK // prior[0, 0].numel()
        routes: dict[str, Route] = {
            "chosen": choose(stencil, axes),
            "fourier": Chunked(partial(Fourier, axes=axes), stencil, planes),
            "polyphase": Chunked(partial(Polyphase, axes=axes), stencil, planes),
        }
        if case.shape[-1] % 2 == 0:
            routes["packed"] = Chunked(partial(Packed, axes=axes), stencil, planes)
        if factors := factorize(stencil):
            routes["separable"] = Chunked(partial(separable, axes=axes, factors=factors), stencil, planes)
        mu = torch.full((1, 1, 1, 1), MU)
        calls = {name: partial(route.solve, y, prior, mu, CG(), False) for name, route in routes.items()}
        rows.append({"x": case.shape, "scale": case.scale, "taps": case.taps, **medians(calls, seconds)})
    show("Milliseconds by route", rows)


if __name__ == "__main__":
    typer.run(main)
