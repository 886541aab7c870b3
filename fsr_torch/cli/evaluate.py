"""`fsr evaluate`."""

from pathlib import Path
from statistics import fmean

import typer
from tabulate import tabulate
from torch import Tensor

from fsr_torch.cli.messages import describe, say
from fsr_torch.cli.paths import pictures_in
from fsr_torch.io.files import read_colour
from fsr_torch.metrics import bt601_luma, scores
from fsr_torch.operators.interface import interpolate
from fsr_torch.operators.resize import Resize
from fsr_torch.support.partners import partner

_DIGITS = {"RMSE": ".5f", "PSNR": ".2f", "ISNR": ".2f", "SSIM": ".4f"}


def report(result: Path, reference: Path, observed: Path | None, luma: bool, border: int, trim: bool) -> None:
    rows, paths = {}, pictures_in(result)
    for path in paths:
        try:
            small = None if observed is None else _partner(path, observed, result)
            pictures = _aligned(read_colour(path), _partner(path, reference, result), small, trim)
            rows[path.name] = scores(*_prepared(pictures, luma, border))
        except (ValueError, OSError) as error:
            say(f"error: {path}: {describe(error)}")
    complete = len(rows) == len(paths)
    if rows:
        names = list(next(iter(rows.values())))
        if len(rows) > 1:
            rows["mean"] = {name: fmean(row[name] for row in rows.values()) for name in names}
        table = [[file, *row.values()] for file, row in rows.items()]
        say(tabulate(table, ["file", *names], floatfmt=["", *(_DIGITS[n] for n in names)]), result=True)
    if not complete:
        raise typer.Exit(1)


def _partner(path: Path, place: Path, result: Path) -> Tensor:
    if not place.is_dir():
        if result.is_dir():
            raise ValueError(f"{place} is a file; compare a folder with a folder")
        return read_colour(place)
    return read_colour(partner(path, pictures_in(place), place))


def _aligned(x: Tensor, truth: Tensor, small: Tensor | None, trim: bool) -> list[Tensor]:
    if trim:
        truth = truth[..., : x.shape[2], : x.shape[3]]
    if x.shape[2:] != truth.shape[2:]:
        raise ValueError(
            f"its size {tuple(x.shape[2:])} is not the reference's {tuple(truth.shape[2:])}; "
            "pass --trim if the reference only has more rows or columns at its end"
        )
    if small is None:
        return [x, truth]
    scales = [n / m for n, m in zip(x.shape[2:], small.shape[2:], strict=True)]
    if min(scales) < 1:
        raise ValueError(f"--observed has size {tuple(small.shape[2:])}; expected the small picture")
    return [x, truth, interpolate(Resize(scales), small).clamp(0, 1)]


def _prepared(pictures: list[Tensor], luma: bool, border: int) -> list[Tensor]:
    height, width = pictures[0].shape[2:]
    if 2 * border >= min(height, width):
        raise ValueError(f"--border {border} leaves nothing of a picture of size {(height, width)}; lower it")
    channels = max(x.shape[1] for x in pictures)
    inside = [x[..., border : height - border, border : width - border] for x in pictures]
    alike = [x.expand(-1, channels, -1, -1) for x in inside]
    return list(map(bt601_luma, alike)) if luma else alike
