"""The public test pictures, from a folder that `--data` or FSR_DATA names."""

from pathlib import Path
from typing import Annotated

import numpy as np
import torch
import typer
from PIL import Image
from skimage.color import rgb2ycbcr
from torch import Tensor

Data = Annotated[
    Path, typer.Option(envvar="FSR_DATA", exists=True, file_okay=False, help="See docs/benchmarks.md.")
]


def folder(data: Path, name: str, scale: int = 4, kind: str = "hr") -> list[Path]:
    path = data / "test" / name / f"x{scale}" / kind
    if not (files := sorted(path.glob("*.png"))):
        raise typer.BadParameter(f"no PNG files in {path}; docs/benchmarks.md says where to get them")
    return files


def colour(path: Path) -> Tensor:
    return torch.tensor(np.array(Image.open(path).convert("RGB"))).permute(2, 0, 1)[None].contiguous() / 255


def luma(x: Tensor) -> Tensor:
    """BT.601 luma from 16 to 235, over 255."""
    return torch.from_numpy(rgb2ycbcr(x[0].permute(1, 2, 0).numpy())[None, None, ..., 0] / 255).float()


def picture(data: Path, name: str) -> Tensor:
    """The luma of one Set14 picture."""
    return luma(colour(folder(data, "set14")[0].with_stem(name)))


def psnr(x: Tensor, truth: Tensor) -> float:
    return -10 * (x - truth).double().square().mean().log10().item()


def add_noise(y: Tensor, bsnr: float) -> Tensor:
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return y + noise * y.std() * 10 ** (-bsnr / 20)
