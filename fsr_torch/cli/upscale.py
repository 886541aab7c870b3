"""`fsr upscale`."""

from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from fsr_torch.blind.function import guess_blur, is_soft
from fsr_torch.cli.batch import Change
from fsr_torch.cli.messages import say
from fsr_torch.cli.options import Model, open_device
from fsr_torch.io.kernels import write_kernel
from fsr_torch.upscaling.function import choose_prior, upscale
from fsr_torch.upscaling.pictures import upscale_pages


def change(
    model: Model,
    method: str | None,
    weights: Path | None,
    luma: bool,
    tile: int | None,
    device: str,
    estimator: Path | None,
    kernel_file: Path | None,
) -> Change:
    where = open_device(device)
    prior = choose_prior(
        torch.empty([1] * (2 + len(model.scales)), device=where), method and str(method), weights
    )
    method, network = (prior, None) if isinstance(prior, str) else (None, prior)
    kernel = None if model.kernel is None else model.kernel.to(where)

    unstated = kernel is None and not any(model.rest[name] for name in ("blur", "filter"))
    hint = unstated and model.scales in [(s, s) for s in (1, 2, 3, 4)]
    saved: list[Tensor] = []

    def run(
        y: Tensor,
        noise: float | None,
        luma: bool = False,
        confidence: Tensor | None = None,
        alpha: bool = False,
    ) -> Tensor:
        nonlocal hint
        options = {
            "kernel": kernel,
            "noise": noise,
            "luma": luma,
            "tile": tile,
            "confidence": confidence,
            **model.rest,
        }
        if alpha and options["blur"] == "auto":  # a matte says little about the lens
            options |= {"blur": None, "align": "centre", "padding": "valid"}
        x = upscale(
            y, model.scales, method=method, weights=network, estimator=estimator, progress=True, **options
        )
        if not alpha and kernel_file is not None:
            saved.append(guess_blur(y, model.scales, estimator).kernel[0])
            write_kernel(kernel_file, torch.cat(saved))
        if not alpha and hint and is_soft(y, int(model.scales[0])):
            say("this picture is softer than a plain reduction; try --blur auto")
            hint = False
        return x

    return partial(upscale_pages, run=run, noise=model.noise, luma=luma, volume=model.volume, device=where)
