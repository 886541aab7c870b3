"""Which file becomes which, without losing any."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from fsr_torch.io.files import is_picture
from fsr_torch.io.formats import FORMATS, is_zarr, suffix_of
from fsr_torch.io.pillow import is_animation
from fsr_torch.io.signatures import kind_of

Identity = tuple[int, int]
"""A file's device and inode."""
_NEAREST_SUFFIXES: dict[str | None, str] = {
    "TIFF": ".tif",
    "FITS": ".tif",
    "NPY": ".npy",
    "NIfTI": ".nii",
    "Radiance HDR": ".hdr",
}


def identities(paths: Iterable[Path | None]) -> set[Identity]:
    """Of those that exist. Links, and names that differ in case alone, may share one."""
    return {(path.stat().st_dev, path.stat().st_ino) for path in paths if path and path.exists()}


def pictures_in(path: Path) -> list[Path]:
    if not path.is_dir() or is_zarr(path):
        return [path]
    files = sorted(p for p in path.iterdir() if not p.name.startswith(".") and (is_zarr(p) or not p.is_dir()))
    found = [
        file
        for file in files
        if is_zarr(file) or ((file.is_file() or file.is_symlink()) and is_picture(file))
    ]
    if not found:
        raise ValueError(f"{path} holds no pictures; expected files such as {', '.join(FORMATS)}")
    if passed := sorted(set(files) - set(found)):
        names = ", ".join(file.name for file in passed[:3]) + ", …" * (len(passed) > 3)
        warnings.warn(
            f"passing over {len(passed)} of {len(files)} files in {path}, which are no pictures that we "
            f"read: {names}",
            stacklevel=2,
        )
    return found


def check_free(target: Path, overwrite: bool, inputs: Collection[Identity] = ()) -> None:
    if any(identity in inputs for identity in identities([target])):
        raise ValueError(f"{target} is an input; choose another output")
    if target.is_dir() and not _is_store(target):
        raise ValueError(f"{target} is a folder; choose another name")
    if target.exists() and not overwrite:
        raise ValueError(f"{target} exists; choose another name, or pass --overwrite")


def _is_store(folder: Path) -> bool:
    """Only a folder that really is a Zarr store may be replaced."""
    return is_zarr(folder) and any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def pair(inputs: Sequence[Path], output: Path, suffix: str | None) -> dict[Path, Path]:
    """Each output and its input."""
    sources = [source for path in inputs for source in pictures_in(path)]
    if sources == list(inputs[:1]) and output.suffix and (is_zarr(output) or not output.is_dir()):
        if suffix and FORMATS.get(suffix_of(output)) != FORMATS[f".{suffix}"]:
            raise ValueError(f"got both --format {suffix} and the name {output}; give one of them")
        return {output: sources[0]}
    if is_zarr(output) or (not output.is_dir() and (output.exists() or suffix_of(output) in FORMATS)):
        raise ValueError(f"-o {output} names a file; give a folder for a folder or for several pictures")
    if identities([output]) & identities(inputs):
        raise ValueError(f"{output} is an input; choose another output")
    jobs: dict[Path, Path] = {}
    for source in sources:
        target = output / _output_name(source, suffix)
        if target in jobs:
            raise ValueError(f"{jobs[target]} and {source} would both become {target}; rename one")
        jobs[target] = source
    return jobs


def _output_name(source: Path, suffix: str | None) -> str:
    """With the user's suffix; or its own, if we write that format; or else the nearest that we do."""
    stem = source.name[: len(source.name) - len(suffix_of(source))]
    if suffix:
        return f"{stem}.{suffix}"
    is_still_gif = suffix_of(source) == ".gif" and not is_animation(source)  # which would lose colours
    if (suffix_of(source) in FORMATS and not is_still_gif) or is_zarr(source):
        return source.name
    return stem + _NEAREST_SUFFIXES.get(kind_of(source) if source.is_file() else None, ".png")
