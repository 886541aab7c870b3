"""Which file becomes which, without losing any."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import typer
from torch import Tensor, cat

from fsr_torch.io.pictures import FORMATS, Picture, picture_format, read_picture, write_picture


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error)


def pictures_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(p for p in path.iterdir() if p.suffix.lower() in FORMATS and not p.name.startswith("."))
    if not found:
        raise ValueError(f"{path} holds no pictures; expected files that end in {', '.join(FORMATS)}")
    return found


def check_free(target: Path, overwrite: bool) -> None:
    picture_format(target)
    if target.exists() and not overwrite:
        raise ValueError(f"{target} exists; choose another name, or pass --overwrite")


def plan(inputs: Sequence[Path], output: Path, overwrite: bool, kernel: Path | None) -> dict[Path, Path]:
    """Each output and its input. Everything is checked before anything is written."""
    sources = [source for path in inputs for source in pictures_in(path)]
    single = sources == list(inputs[:1]) and bool(output.suffix) and not output.is_dir()
    if not single and not output.is_dir() and (output.exists() or output.suffix.lower() in FORMATS):
        raise ValueError(f"-o {output} names a file; give a folder for a folder or for several pictures")
    read = {_identity(path) for path in (*sources, *([kernel] if kernel else []))}
    jobs: dict[Path, Path] = {}
    for source in sources:
        target = output if single else output / source.name
        if target in jobs:
            raise ValueError(f"{jobs[target]} and {source} would both become {target}; rename one")
        if target.exists() and _identity(target) in read:
            raise ValueError(f"{target} is an input; choose another output")
        check_free(target, overwrite)
        jobs[target] = source
    return jobs


def convert(jobs: dict[Path, Path], change: Callable[[Picture], Tensor]) -> None:
    """Write each changed picture. A bad file is reported, and the rest go on."""
    failed = False
    for target, source in jobs.items():
        try:
            result = _premultiplied(read_picture(source), change)
            write_picture(target, result)
        except (ValueError, OSError) as error:
            typer.echo(f"error: {source}: {describe(error)}", err=True)
            failed = True
        else:
            typer.echo(f"{source} -> {target} ({result.pixels.shape[3]}x{result.pixels.shape[2]})")
    if failed:
        raise typer.Exit(1)


def _premultiplied(picture: Picture, change: Callable[[Picture], Tensor]) -> Picture:
    """Weigh colour by alpha meanwhile, so that the colour of invisible pixels does not bleed out."""
    if not picture.has_alpha:
        return replace(picture, pixels=change(picture))
    alpha = picture.pixels[:, -1:]
    pixels = change(replace(picture, pixels=cat([picture.colour * alpha, alpha], 1)))
    alpha = pixels[:, -1:]
    return replace(picture, pixels=cat([pixels[:, :-1] / alpha.clamp_min(1e-3), alpha], 1))


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
