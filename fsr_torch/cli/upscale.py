"""`fsr upscale`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import torch
import typer
from torch import Tensor

from fsr_torch import upscaling
from fsr_torch.cli import options
from fsr_torch.cli.files import convert, plan
from fsr_torch.io.pictures import Picture
from fsr_torch.models.weights import pretrained


def upscale(
    inputs: options.Inputs,
    scale: options.Scale,
    output: options.Output,
    method: Annotated[options.Method | None, typer.Option(help="The prior; unrolled by default.")] = None,
    weights: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="Your own network, from fsr export.")
    ] = None,
    kernel: options.Kernel = None,
    kernel_index: options.KernelIndex = None,
    blur: options.Blur = None,
    noise: options.Noise = None,
    luma: Annotated[bool, typer.Option("--luma", help="Solve for luma alone; interpolate colour.")] = False,
    align: options.Alignment = options.Align.centre,
    padding: options.Border = options.Padding["valid"],
    device: options.Device = "cpu",
    overwrite: options.Overwrite = False,
) -> None:
    """Enlarge pictures. The noise and every weight are estimated from each picture."""
    where, taps = options.parse_device(device), options.load_kernel(kernel, kernel_index)
    run = partial(
        upscaling.upscale,
        scale=options.parse_scale(scale),
        method=method and method.value,
        weights=None if weights is None else pretrained(weights).to(where),
        kernel=None if taps is None else taps.to(where),
        blur=blur,
        noise=options.parse_noise(noise),
        align=align.value,
        padding=padding.value,
    )

    def change(picture: Picture) -> Tensor:
        x = run(picture.colour.to(where), luma=luma)
        if not picture.has_alpha:
            return x
        return torch.cat([x, run(picture.pixels[:, -1:].to(where))], 1)

    convert(plan(inputs, output, overwrite, kernel), change)
