"""`fsr upscale`."""

from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from fsr_torch.cli.batch import Change
from fsr_torch.cli.options import Model, open_device
from fsr_torch.upscaling.function import choose_prior, upscale
from fsr_torch.upscaling.pictures import upscale_pages


def change(
    model: Model, method: str | None, weights: Path | None, luma: bool, tile: int | None, device: str
) -> Change:
    where = open_device(device)
    prior = choose_prior(
        torch.empty([1] * (2 + len(model.scales)), device=where), method and str(method), weights
    )
    method, network = (prior, None) if isinstance(prior, str) else (None, prior)
    kernel = None if model.kernel is None else model.kernel.to(where)

    def run(y: Tensor, noise: float | None, luma: bool = False) -> Tensor:
        options = {"kernel": kernel, "noise": noise, "luma": luma, "tile": tile, **model.rest}
        return upscale(y, model.scales, method=method, weights=network, progress=True, **options)

    return partial(upscale_pages, run=run, noise=model.noise, luma=luma, volume=model.volume, device=where)
