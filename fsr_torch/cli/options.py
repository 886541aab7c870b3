"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import torch
import typer
from torch import Tensor

from fsr_torch._checks import real
from fsr_torch.io.kernels import read_kernel
from fsr_torch.operators.geometry import PADDINGS
from fsr_torch.upscaling import METHODS

Method = StrEnum("Method", METHODS)  # type: ignore[misc]
Padding = StrEnum("Padding", PADDINGS)  # type: ignore[misc]


class Align(StrEnum):
    centre = "centre"
    corner = "corner"


Inputs = Annotated[list[Path], typer.Argument(exists=True, help="Pictures, or folders of them.")]
Output = Annotated[Path, typer.Option("--output", "-o", help="A file for one picture, or a folder.")]
Scale = Annotated[str, typer.Option("--scale", "-s", help="A number from 1 up, or ROWS,COLUMNS.")]
Kernel = Annotated[
    Path | None, typer.Option(exists=True, dir_okay=False, help="The blur, as a .npy file or a picture.")
]
KernelIndex = Annotated[int | None, typer.Option(help="Which kernel of a file that holds several.")]
Blur = Annotated[float | None, typer.Option(help="A Gaussian blur's standard deviation, in large pixels.")]
Noise = Annotated[
    str | None, typer.Option(help="The noise's standard deviation on the 0–1 scale: 0.02, or 5/255.")
]
Alignment = Annotated[Align, typer.Option(help="corner: the first samples coincide, as in the paper.")]
Border = Annotated[Padding, typer.Option(help="What a kernel or blur meets beyond the border.")]
Device = Annotated[str, typer.Option(help="Where to compute: cpu, cuda, cuda:1, …")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing files, but never an input.")]


def parse_scale(text: str) -> tuple[float, float]:
    try:
        rows, columns = map(float, text.split(",") if "," in text else (text, text))
    except ValueError:
        raise ValueError(f"--scale must be a number such as 4, or two such as 2,4; got {text!r}") from None
    return real("--scale", rows, least=1), real("--scale", columns, least=1)


def parse_noise(text: str | None) -> float | None:
    if text is None:
        return None
    top, _, bottom = text.partition("/")
    try:
        noise = float(top) / float(bottom or 1)
    except (ValueError, ZeroDivisionError):
        noise = -1
    if not 0 <= noise < 1:
        raise ValueError(
            f"--noise must be at least 0 and below 1, got {text!r}; for 5 grey levels write 5/255"
        )
    return noise


def parse_device(text: str) -> torch.device:
    try:
        torch.zeros(1, device=text).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # torch's kinds, by device
        raise ValueError(f"--device {text} cannot be used ({str(error).splitlines()[0]}); try cpu") from None
    return torch.device(text)


def load_kernel(path: Path | None, index: int | None) -> Tensor | None:
    if path is None and index is not None:
        raise ValueError(f"--kernel-index {index} needs a file; give --kernel too")
    return None if path is None else read_kernel(path, index)
