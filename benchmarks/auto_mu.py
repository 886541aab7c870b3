"""How much PSNR the automatic μ loses against the best one, over Set14."""

import statistics
from functools import cache
from itertools import product
from typing import Any

import torch
import typer
from scipy.optimize import minimize_scalar
from torch import Tensor

import fsr_torch as fsr
from benchmarks.data import Data, add_noise, colour, folder
from benchmarks.timing import show
from fsr_torch.metrics import bt601_luma, psnr


def loss(x: Tensor, op: fsr.BlurDownsample, bsnr: float, gradient: bool) -> tuple[float, float, float]:
    """Decibels lost without and with the noise level, and the noise estimate over the truth."""
    x = x[..., : x.shape[2] // 4 * 4, : x.shape[3] // 4 * 4]
    y = add_noise(op(x), bsnr)
    noise = (y - op(x)).std().item()
    transform = fsr.Gradient(op.padding) if gradient else None
    inside = (..., slice(4, -4), slice(4, -4)) if op.padding == "valid" else (...,)

    @cache
    def error(log_mu: float) -> float:
        return -psnr(fsr.solve(y, None, op, 10**log_mu, transform, tol=1e-4)[inside], x[inside])

    blind, told = (fsr.estimate_mu(y, op, transform, noise=n).log10().item() for n in (None, noise))
    search = minimize_scalar(error, bounds=(-6, 0), options={"xatol": 0.05})
    best = min(search.fun, error(blind), error(told))
    return error(blind) - best, error(told) - best, fsr.estimate_noise(y).item() / noise


def main(data: Data, scale: int = 4, sigma: float = 3.0) -> None:
    pictures = [bt601_luma(colour(path)) for path in folder(data, "set14")]
    rows: list[dict[str, Any]] = []
    for gradient, padding, bsnr in product((True, False), ("circular", "valid"), (40, 30, 20)):
        # With valid padding, y is a real crop: it has seen pixels beyond the area that is scored.
        op = fsr.BlurDownsample(fsr.kernels.gaussian(9, sigma), scale, padding)
        with torch.no_grad():
            blind, told, ratio = zip(*(loss(x, op, bsnr, gradient) for x in pictures), strict=True)
        rows.append(
            {
                "prior": "gradient" if gradient else "bicubic",
                "borders": "real crop" if padding == "valid" else padding,
                "BSNR": bsnr,
                "mean loss": statistics.mean(blind),
                "worst": max(blind),
                "mean, noise given": statistics.mean(told),
                "noise estimate / truth, median": statistics.median(ratio),
            }
        )
    show(f"Loss in dB against the best μ, ×{scale}", rows, ".3f")


if __name__ == "__main__":
    typer.run(main)
