"""`python -m training.evaluate`: the model card's table."""

from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import torch
import typer
from tqdm import tqdm

import fsr_torch as fsr
from benchmarks.data import Data
from benchmarks.timing import machine, per_megapixel, show
from fsr_torch.operators.interface import interpolate
from training import protocols
from training.ablation import WithoutLayer


def main(
    data: Data,
    models: Annotated[
        list[str] | None,
        typer.Argument(help="bicubic, prior, unrolled, a weight file, or a checkpoint of no-layer.yaml."),
    ] = None,
    kernels: Annotated[int, typer.Option(min=1, max=12, help="Kernels for each picture.")] = 2,
    timed: Annotated[bool, typer.Option(help="Also time one megapixel at ×4.")] = True,
) -> None:
    print(machine())
    loaded = {name: _load(name) for name in models or ("bicubic", "prior", "unrolled")}
    columns = {name: _figures(model, data, kernels) for name, model in loaded.items()}
    if timed:
        for name, seconds in per_megapixel(loaded).items():
            columns[name]["seconds per output megapixel"] = seconds
    rows: list[dict[str, Any]] = [
        {"test": test, **{name: column[test] for name, column in columns.items()}}
        for test in next(iter(columns.values()))
    ]
    show("PSNR in dB, unless stated", rows, ".2f")


def _load(name: str) -> protocols.Model:
    if name == "bicubic":
        return lambda y, op, _: interpolate(op, y)
    return WithoutLayer.read(Path(name)) if name.endswith(".ckpt") else fsr.pretrained(name)


def _figures(model: protocols.Model, data: Path, kernels: int) -> dict[str, float]:
    tests = {
        f"bicubic ×{scale}, {name.title()}": protocols.bicubic(model, data, name, scale)
        for scale, name in product((2, 3, 4), ("set5", "set14"))
    }
    for scale, noise in ((2, 0), (3, 0), (4, 0), (3, 7.65)):
        title = f"twelve kernels ×{scale}" + (f", noise {noise}" if noise else "")
        tests[title] = protocols.twelve_kernels(model, data, scale, noise / 255, kernels)
    figures = {title: fmean(tqdm(test, title, leave=False, disable=None)) for title, test in tests.items()}
    rms, most = protocols.mismatch(model, data)
    return figures | {"degraded again, RMS levels": rms, "degraded again, most levels": most}


if __name__ == "__main__":
    with torch.no_grad():
        typer.run(main)
