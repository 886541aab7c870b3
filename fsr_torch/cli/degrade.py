"""`fsr degrade`."""

from typing import Annotated

import torch
import typer
from torch import Tensor

from fsr_torch._checks import real
from fsr_torch.acquisition import acquisition
from fsr_torch.cli import options
from fsr_torch.cli.files import convert, plan
from fsr_torch.io.pictures import Picture


def degrade(
    inputs: options.Inputs,
    scale: options.Scale,
    output: options.Output,
    kernel: options.Kernel = None,
    kernel_index: options.KernelIndex = None,
    blur: options.Blur = None,
    noise: options.Noise = None,
    bsnr: Annotated[
        float | None, typer.Option(help="The noise as a blurred-signal-to-noise ratio, dB.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the noise.")] = 0,
    align: options.Alignment = options.Align.centre,
    padding: options.Border = options.Padding["reflect"],
    overwrite: options.Overwrite = False,
) -> None:
    """Blur, reduce and add noise. Rows and columns past the last multiple of a whole scale are dropped."""
    if noise is not None and bsnr is not None:
        raise ValueError(f"got both --noise {noise} and --bsnr {bsnr:g}; give one of them")
    ratio = None if bsnr is None else 10 ** (-real("--bsnr", bsnr, least=-100) / 20)
    scales, deviation = options.parse_scale(scale), options.parse_noise(noise) or 0.0
    taps, generator = options.load_kernel(kernel, kernel_index), torch.Generator().manual_seed(seed)

    def change(picture: Picture) -> Tensor:
        x = picture.pixels
        for dim, step in enumerate(scales, 2):
            if step.is_integer() and x.shape[dim] >= step:
                x = x.narrow(dim, 0, int(x.shape[dim] // step * step))
        y = acquisition(x, scales, taps, blur, align.value, padding.value).op(x)
        colour = Picture(y).colour
        level = deviation if ratio is None else ratio * colour.std(correction=0)
        colour += level * torch.randn(colour.shape, generator=generator)
        return y

    convert(plan(inputs, output, overwrite, kernel), change)
