"""`Posterior`: what it costs, and a blur's width and the noise found by maximising the evidence."""

import statistics
from functools import partial
from typing import Any

import torch
import typer
from torch import Tensor

import fsr_torch as fsr
from benchmarks.data import Data, colour, folder
from benchmarks.timing import machine, medians, show
from fsr_torch.metrics import bt601_luma

TAPS = 21


def drawn(side: int, slope: float) -> Tensor:
    """A picture from the gradient prior, whose neighbours differ by about `slope`."""
    angle = torch.fft.fftfreq(side) * torch.pi
    power = (2 * angle.sin()).square()[:, None] + (2 * angle.sin()).square()
    spectrum = torch.fft.fft2(torch.randn(1, 1, side, side)) * power.rsqrt().nan_to_num(posinf=0)
    return 0.5 + slope * torch.fft.ifft2(spectrum).real


def gaussian(width: Tensor) -> Tensor:
    taps = (-((torch.arange(TAPS) - TAPS // 2) / width).square() / 2).softmax(0)
    return taps[:, None] * taps


def fitted(y: Tensor, scale: int) -> tuple[float, float]:
    """The Gaussian's width and the noise that make y likeliest, together with a μ."""
    logs = torch.tensor([1.0, 0.03, 0.1], dtype=torch.float64).log().requires_grad_()
    optimiser = torch.optim.LBFGS([logs], max_iter=60, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        width, noise, slope = logs.exp()
        op = fsr.BlurDownsample(gaussian(width), scale)
        p = fsr.Posterior(y.double(), None, op, (noise / slope) ** 2, noise, fsr.Gradient())
        value = -p.log_evidence().sum() / y.numel()
        value.backward()
        return value

    optimiser.step(loss)
    return logs[0].exp().item(), logs[1].exp().item()


def recovery(pictures: list[Tensor], width: float, scale: int, noise: float) -> dict[str, str]:
    """Each estimate over the truth: the median, and the range."""
    op, ratios = fsr.BlurDownsample(gaussian(torch.tensor(width)), scale), []
    for x in pictures:
        found = fitted(op(x) + noise * torch.randn_like(op(x)), scale)
        ratios.append((found[0] / width, found[1] / noise))
    columns = zip(("width", "noise"), zip(*ratios, strict=True), strict=True)
    return {name: f"{statistics.median(r):.2f} ({min(r):.2f} to {max(r):.2f})" for name, r in columns}


@torch.no_grad()
def costs() -> list[dict[str, Any]]:
    """In solves, each from a new `Posterior` on a warm operator."""
    blur = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 2)
    cases = {
        "blur": (blur, None),
        "blur, Gradient": (blur, fsr.Gradient()),
        "Resize": (fsr.Resize(2), None),
        "mosaic after the blur": (fsr.Mosaic("RGGB") @ blur, None),
    }
    rows = []
    for name, (op, transform) in cases.items():
        x = torch.rand(1, 3, 512, 512)
        problem = op(x), x if transform is None else None, op, 0.01
        posterior = partial(fsr.Posterior, *problem, 0.01, transform)
        calls = {
            "solve, ms": partial(fsr.solve, *problem, transform),
            "mean": partial(lambda new: new().mean, posterior),
            "variance": partial(lambda new: new().variance, posterior),
            "evidence": partial(lambda new: new().log_evidence(), posterior),
            "a sample": partial(lambda new: new().rsample(), posterior),
            "its random numbers alone": partial(lambda *like: [*map(torch.randn_like, like)], x, op(x)),
        }
        times = medians(calls, 2)
        solve = times.pop("solve, ms")
        rows.append({"case": name, "solve, ms": solve, **{key: ms / solve for key, ms in times.items()}})
    return rows


def main(data: Data) -> None:
    print(machine())
    torch.manual_seed(0)
    show("On 3×512×512 at ×2, in solves", costs())
    sets = {
        "drawn from the model": [drawn(192, 0.05) for _ in range(14)],
        "Set14": [bt601_luma(colour(path))[..., :192, :192] for path in folder(data, "set14")],
    }
    rows = [
        {
            "pictures": name,
            "truth": f"{width} at ×{scale}, noise {noise}",
            **recovery(pictures, width, scale, noise),
        }
        for name, pictures in sets.items()
        for width, scale, noise in ((1.6, 2, 0.01), (2.5, 1, 0.02))
    ]
    show("Estimate over truth", rows)


if __name__ == "__main__":
    typer.run(main)
