"""deepinv's own solvers, end to end, with its `Downsampling` and with our `Physics`."""

from functools import partial
from typing import Any

import deepinv as dinv
import torch
import typer
from torch import Tensor

import fsr_torch as fsr
from benchmarks.timing import Device, medians, show, use_device
from fsr_torch.deepinv import Physics


def _step(model: Any, y: Tensor, physics: Any) -> Tensor:
    x = model(y, physics)
    if x.requires_grad:
        x.square().mean().backward()
    return x


def main(device: Device = None, seconds: float = 2.0) -> None:
    use_device(device)
    kernel, rows = fsr.kernels.gaussian(9, 1.6)[None, None], []
    for name, shape, padding, (depth, width) in (
        ("PnP", (1, 3, 512, 512), "circular", (5, 16)),
        ("PnP", (1, 3, 128, 128), "circular", (20, 64)),
        ("PnP", (1, 3, 256, 256), "reflect", (5, 16)),
        ("unfolded, with backward", (8, 3, 96, 96), "circular", (5, 16)),
    ):
        denoiser = dinv.models.DnCNN(depth=depth, nf=width, pretrained=None, device=kernel.device)
        denoiser.out_conv.weight.data *= 0.01  # untrained, it would blow the iterates up
        prior, unfold = dinv.optim.PnP(denoiser), name != "PnP"
        model = dinv.optim.HQS(dinv.optim.L2(), prior, stepsize=50.0, g_param=0.05, max_iter=8, unfold=unfold)
        ways = {
            "Downsampling": dinv.physics.Downsampling(shape[1:], kernel, 2, kernel.device, padding),
            "Physics": Physics(fsr.BlurDownsample(kernel, 2, padding)),
        }
        y = ways["Physics"](torch.rand(shape))
        calls = {way: partial(_step, model, y, physics) for way, physics in ways.items()}
        torch.testing.assert_close(*(call() for call in calls.values()), atol=2e-2, rtol=0)
        times = medians(calls, seconds, 3)
        what = {
            "solver": name,
            "x": "×".join(map(str, shape)),
            "padding": padding,
            "DnCNN": f"{depth}×{width}",
        }
        rows.append({**what, **times, "gain": times["Downsampling"] / times["Physics"]})
    show("Eight iterations of deepinv's HQS, ms", rows)


if __name__ == "__main__":
    typer.run(main)
