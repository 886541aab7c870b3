"""The public test pictures, from a folder that `--data` or FSR_DATA names."""

from pathlib import Path
from typing import Annotated

import torch
import typer
from torch import Tensor

from fsr_torch.io.files import read_colour
from fsr_torch.metrics import bt601_luma

Data = Annotated[
    Path, typer.Option(envvar="FSR_DATA", exists=True, file_okay=False, help="See docs/benchmarks.md.")
]


def folder(data: Path, name: str, scale: int = 4, kind: str = "hr") -> list[Path]:
    return pictures(data / "test" / name / f"x{scale}" / kind)


def pictures(path: Path) -> list[Path]:
    if not (files := sorted(path.glob("*.png"))):
        raise typer.BadParameter(f"no PNG files in {path}; docs/benchmarks.md says where to get them")
    return files


def colour(path: Path) -> Tensor:
    return read_colour(path).expand(-1, 3, -1, -1)


def picture(data: Path, name: str) -> Tensor:
    """The luma of one Set14 picture."""
    return bt601_luma(colour(folder(data, "set14")[0].with_stem(name)))


def add_noise(y: Tensor, bsnr: float) -> Tensor:
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return y + noise * y.std() * 10 ** (-bsnr / 20)
