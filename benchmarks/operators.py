"""Combined operators beside deepinv's composed and stacked physics, and the fusion of a real scene."""

import copy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import deepinv as dinv
import numpy as np
import torch
import typer
from torch import Tensor

import fsr_torch as fsr
from benchmarks.timing import machine, medians, show

MU, SIDE, BANDS = 1e-3, 256, 31
NOISE = 0.002
"""Of both sensors in the fusion of the real scene."""


class Case(NamedTuple):
    channels: int
    ours: Callable[[], fsr.Degradation]
    theirs: Any


def response(bands: int, width: int) -> Tensor:
    """Four sharp bands, each the mean of `width` neighbours."""
    return torch.stack([(torch.arange(bands) // width == i) / width for i in range(4)])


def linear_physics(forward: Callable[..., Tensor], adjoint: Callable[..., Tensor]) -> Any:
    return dinv.physics.LinearPhysics(lambda x, **_: forward(x), lambda y, **_: adjoint(y))


def after_blur(kernel: Tensor) -> Case:
    mosaic = dinv.physics.Demosaicing((3, SIDE // 2, SIDE // 2))
    blur = dinv.physics.Downsampling((3, SIDE, SIDE), kernel[None, None], 2)
    return Case(3, lambda: fsr.Mosaic("BGGR") @ fsr.BlurDownsample(kernel, 2), mosaic * blur)


def cases() -> dict[str, Case]:
    wide = fsr.kernels.gaussian(13, 1.7)
    matrix = response(BANDS, 7)
    conv = torch.nn.Conv2d(3, 4, 3, 2, 1, padding_mode="circular", bias=False).requires_grad_(False)
    sharp = linear_physics(
        partial(torch.einsum, "oi,bihw->bohw", matrix), partial(torch.einsum, "oi,bohw->bihw", matrix)
    )
    return {
        "a mosaic after a Gaussian of 1 at ×2": after_blur(fsr.kernels.gaussian(7, 1.0)),
        "the same with a Gaussian of 1.6": after_blur(fsr.kernels.gaussian(11, 1.6)),
        f"{BANDS} bands at ×4, and 4 sharp ones": Case(
            BANDS,
            lambda: fsr.Stack(fsr.BlurDownsample(wide, 4), fsr.MixChannels(matrix)),
            dinv.physics.Downsampling((BANDS, SIDE, SIDE), wide[None, None], 4).stack(sharp),
        ),
        "a strided convolution, 3 to 4 channels": Case(
            3,
            lambda: fsr.Periodic(conv, 2, 3),
            linear_physics(conv, dinv.physics.adjoint_function(conv, (1, 3, SIDE, SIDE))),
        ),
    }


def reference(op: fsr.Degradation, y: Any, prior: Tensor) -> Tensor:
    """In float64, by plain conjugate gradients on the normal equations, which share nothing with ours."""
    y = tuple(part.double() for part in y) if isinstance(y, tuple) else y.double()
    op = copy.deepcopy(op).double()

    def normal(x: Tensor) -> Tensor:
        return op.adjoint(op(x)) + MU * x

    right = op.adjoint(y) + MU * prior.double()
    return dinv.optim.linear.conjugate_gradient(normal, right, max_iter=5000, tol=1e-12, eps=1e-40)


def speed(seconds: float) -> list[dict[str, Any]]:
    rows = []
    for name, (channels, build, theirs) in cases().items():
        x, prior = torch.rand(2, 1, channels, SIDE, SIDE)
        op = build()
        y = op(x)
        first = medians({"first": lambda: fsr.solve(y, prior, build(), MU)}, 0, 3)["first"]  # noqa: B023
        calls = {
            "ours": partial(fsr.solve, y, prior, op, MU),
            "deepinv": partial(theirs.prox_l2, prior, theirs.A(x), 1 / MU),
        }
        times, exact = medians(calls, seconds), reference(op, y, prior)
        errors = {f"{way}, error": f"±{(call() - exact).abs().max():.0e}" for way, call in calls.items()}
        gain = times["deepinv"] / times["ours"]
        rows.append({"case": name, "first call": first, **times, "speed-up": gain, **errors})
    return rows


def fusion(scene: Tensor) -> list[dict[str, Any]]:
    """Each μ is `estimate_mu`'s, so nothing is tuned on the scene."""
    coarse = fsr.BlurDownsample(fsr.kernels.gaussian(13, 1.7), 4)
    op = fsr.Stack(coarse, fsr.MixChannels(response(scene.shape[1], 2)))
    y = tuple(part + NOISE * torch.randn_like(part) for part in op(scene))

    slopes = fsr.Gradient()(y[0]).transpose(0, 1).flatten(1)
    whiten = torch.linalg.inv(torch.linalg.cholesky(slopes.cov()))
    covariance = fsr.Gradient() @ fsr.MixChannels(whiten)

    def solved(y: Any, op: fsr.Degradation, transform: Any) -> Tensor:
        return fsr.solve(y, None, op, fsr.estimate_mu(y, op, transform, noise=NOISE), transform)

    results = {
        "interpolation": fsr.solve(y[0], None, coarse, 1e9),
        "the coarse sensor, gradient prior": solved(y[0], coarse, fsr.Gradient()),
        "both, gradient prior": solved(y, op, fsr.Gradient()),
        "both, no prior given": solved(y, op, None),
        "both, the bands' covariance": solved(y, op, covariance),
    }
    return [
        {"method": name, "dB": -10 * (x - scene).square().mean().log10().item()}
        for name, x in results.items()
    ]


@torch.no_grad()
def main(
    data: Annotated[Path | None, typer.Option(envvar="FSR_DATA", help="For test/jasper.npy.")] = None,
    seconds: float = 5.0,
) -> None:
    print(machine())
    torch.manual_seed(0)
    show(f"A solve on {SIDE}×{SIDE} with μ = {MU}, ms", speed(seconds))
    if data is not None:
        scene = torch.from_numpy(np.load(data / "test" / "jasper.npy").astype(np.float32))[None] / 5000
        show("Fusion of Jasper Ridge", fusion(scene), ".2f")


if __name__ == "__main__":
    typer.run(main)
