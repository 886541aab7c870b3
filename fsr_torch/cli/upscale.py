"""`fsr upscale`."""

import os
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from fsr_torch.cli.batch import Change
from fsr_torch.cli.options import Model
from fsr_torch.upscaling.function import choose_prior, upscale
from fsr_torch.upscaling.pictures import upscale_pages


def change(
    model: Model, method: str | None, weights: Path | None, luma: bool, tile: int | None, device: str
) -> Change:
    where = _device(device)
    prior = choose_prior(
        torch.empty([1] * (2 + len(model.scales)), device=where), method and str(method), weights
    )
    method, network = (prior, None) if isinstance(prior, str) else (None, prior)
    kernel = None if model.kernel is None else model.kernel.to(where)

    def run(y: Tensor, noise: float | None, luma: bool = False) -> Tensor:
        options = {"kernel": kernel, "noise": noise, "luma": luma, "tile": tile, **model.rest}
        return upscale(y, model.scales, method=method, weights=network, progress=True, **options)

    return partial(upscale_pages, run=run, noise=model.noise, luma=luma, volume=model.volume, device=where)


def _device(name: str) -> torch.device:
    if name == "cuda" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        name = f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # torch's kinds, by device
        raise ValueError(f"--device {name} cannot be used ({str(error).splitlines()[0]}); try cpu") from None
    return torch.device(name)
