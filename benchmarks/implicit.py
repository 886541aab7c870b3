"""Gradients through ADMM: unrolled, implicit, and by deepinv's deep equilibrium."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import deepinv as dinv
import torch
import typer
from skimage import data
from torch import Tensor, nn

import fsr_torch as fsr
from benchmarks.timing import machine, show

MU, LONG = 0.05, 1000
Run = Callable[[], Tensor]


class Smoother(nn.Module):
    """A small learned denoiser that is a contraction, so that every method has a fixed point to find."""

    def __init__(self) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.randn(3, 1, 25) / 3)

    def forward(self, x: Tensor, sigma: object = None) -> Tensor:
        kernel = self.logits.softmax(2).view(3, 1, 5, 5)
        return (x + nn.functional.conv2d(nn.functional.pad(x, [2] * 4, "circular"), kernel, groups=3)) / 2


@contextmanager
def saved_bytes() -> Iterator[dict[int, int]]:
    """The storages that autograd keeps, by address."""
    sizes: dict[int, int] = {}

    def note(tensor: Tensor) -> Tensor:
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        yield sizes


def measure(run: Run, truth: Tensor, parameter: Tensor) -> tuple[float, float, Tensor]:
    """Seconds with backward, the pictures that are kept for it, and the gradient."""
    start = time.perf_counter()
    with saved_bytes() as sizes:
        x = run()
    parameter.grad = None
    (x - truth).square().sum().backward()
    assert parameter.grad is not None
    return time.perf_counter() - start, sum(sizes.values()) / truth.nbytes, parameter.grad.clone()


def compare(ways: dict[str, Run], reference: Run, truth: Tensor, parameter: Tensor) -> list[dict[str, Any]]:
    expected, rows = measure(reference, truth, parameter)[2], []
    for name, run in ways.items():
        seconds, pictures, gradient = min(
            (measure(run, truth, parameter) for _ in range(3)), key=lambda m: m[0]
        )
        error = 100 * ((gradient - expected).norm() / expected.norm()).item()
        rows.append(
            {"way": name, "seconds": seconds, "pictures kept": pictures, "gradient's error, %": error}
        )
    return rows


def main() -> None:
    print(machine())
    torch.manual_seed(0)
    warnings.simplefilter("ignore", fsr.ConvergenceWarning)  # the counts are fixed, and the error is shown
    truth = torch.from_numpy(data.astronaut()[:256, 100:356]).permute(2, 0, 1)[None] / 255
    kernel = fsr.kernels.gaussian(9, 1.6)
    op = fsr.BlurDownsample(kernel, 2)
    y = op(truth) + 0.02 * torch.randn(1, 3, 128, 128)

    def ours(term: fsr.Regularizer, mu: float | None, count: int, implicit: bool) -> Run:
        return lambda: fsr.admm(y, op, term, mu, count, 0, implicit=implicit).x

    def both(term: fsr.Regularizer, mu: float | None, counts: tuple[int, ...]) -> dict[str, Run]:
        kinds = {"unrolled": False, "implicit": True}
        return {f"{kind}, {n}": ours(term, mu, n, flag) for kind, flag in kinds.items() for n in counts}

    weight = nn.Parameter(torch.tensor(3e-3))
    variation = fsr.TotalVariation(weight)
    rows = compare(both(variation, None, (50, 200)), ours(variation, None, LONG, False), truth, weight)
    show("The weight of total variation, on 3×256×256 at ×2", rows, ".2f")

    denoiser = Smoother()
    term = fsr.PlugAndPlay(denoiser)
    rows = compare(both(term, MU, (50,)), ours(term, MU, LONG // 5, False), truth, denoiser.logits)

    def theirs(count: int, equilibrium: bool) -> Run:
        """deepinv has no equilibrium for ADMM. This is its HQS, which has a fixed point of its own."""
        physics = dinv.physics.Downsampling(truth.shape[1:], kernel[None, None], 2)
        options = {"stepsize": 1 / MU, "g_param": 0.03, "max_iter": count, "trainable_params": []}
        model = dinv.optim.HQS(
            dinv.optim.L2(), dinv.optim.PnP(denoiser), unfold=True, DEQ=equilibrium, **options
        )
        return lambda: model(y, physics)

    rows += compare(
        {"deepinv's equilibrium, 50": theirs(50, True)}, theirs(LONG // 5, False), truth, denoiser.logits
    )
    show("A denoiser's parameters", rows, ".2f")


if __name__ == "__main__":
    typer.run(main)
