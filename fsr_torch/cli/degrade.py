"""`fsr degrade`."""

from dataclasses import replace

import torch
from torch import Tensor

from fsr_torch.cli.batch import Change
from fsr_torch.cli.options import Model
from fsr_torch.io.picture import Picture
from fsr_torch.restore.blur.acquisition import acquisition
from fsr_torch.restore.options import kernel_of_channels
from fsr_torch.restore.pictures import nearest, stacked, unstacked
from fsr_torch.support.checks import real, whole


def change(model: Model, bsnr: float | None, seed: int) -> Change:
    if model.rest["blur"] == "auto":
        raise ValueError("--blur auto estimates a blur, and degrade applies one; give its width")
    if model.noise is not None and bsnr is not None:
        raise ValueError(f"got both --noise {model.noise:g} and --bsnr {bsnr:g}; give one of them")
    if model.kernel is not None or model.rest["blur"] is not None:
        whole("scale", model.scales[0], hint="; leave out the kernel and the blur for a fractional scale")
    ratio = None if bsnr is None else 10 ** (-real("--bsnr", bsnr, least=-100) / 20)
    generator = torch.Generator().manual_seed(seed)

    def degrade(pages: list[Picture]) -> list[Picture]:
        if pages[1:] and not model.volume:  # an animation
            return [new for page in pages for new in degrade([page])]
        x, known = stacked(pages, model.volume)
        alpha = pages[0].alpha
        for dim, step in enumerate(model.scales, 2):
            if step.is_integer() and x.shape[dim] >= step:
                x = x.narrow(dim, 0, int(x.shape[dim] // step * step))
        if alpha:  # so that the colour of invisible pixels does not bleed out
            x[:, :-1] *= x[:, -1:]
        y = acquisition(x, model.scales, _kernel_for(pages[0], model), **model.rest).op(x)
        colour = y[:, :-1].div_(y[:, -1:].clamp_min(1e-3)) if alpha else y
        level = (model.noise or 0) if ratio is None else ratio * colour.std(correction=0)
        colour += level * torch.randn(colour.shape, generator=generator)
        scales = [
            min(n / m, 1) if scale % 1 else 1 / scale
            for n, m, scale in zip(y.shape[2:], x.shape[2:], model.scales, strict=True)
        ]
        if pages[0].labels:
            y = nearest(x, y.shape[2:], scales, model.corner)
        return unstacked(y, known, pages[0], scales, model.corner)

    return degrade


def _kernel_for(page: Picture, model: Model) -> Tensor | None:
    """For the page's own channels and pixels. An opacity gets the mean of theirs."""
    coarse = page.calibration.scaled([1 / scale for scale in (1, *model.scales)[-3:]], model.corner)
    kernel = model.kernel_for(replace(page, calibration=coarse, mosaic=None))
    if kernel is None or kernel.ndim < 4:
        return kernel
    count = page.samples.shape[2] - page.alpha
    kernel = kernel_of_channels(kernel, slice(page.channel * count, (page.channel + 1) * count))
    return torch.cat([kernel, kernel.mean(1, keepdim=True)], 1) if page.alpha else kernel
