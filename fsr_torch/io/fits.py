"""FITS, through astropy."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fsr_torch.io.axes import check_axes, split_pages
from fsr_torch.io.picture import Array, Picture, Request, extra, plain


def read(path: Path, request: Request) -> list[Picture]:
    """Every image in the file, with its values scaled as its header says."""
    fits = extra("astropy.io.fits", "fits", "FITS")
    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as units:
        images = [unit for unit in units if unit.is_image and len(unit.shape) >= 2 and min(unit.shape) > 0]
        if not images:
            raise ValueError("this FITS file holds no image; save one as its primary array")
        named = [_axes(unit.shape, request) for unit in images]
        sizes = [
            (unit.shape[axes.index("Y")], unit.shape[axes.index("X")])
            for unit, axes in zip(images, named, strict=True)
        ]
        request.admit(
            [size for unit, size in zip(images, sizes, strict=True) for _ in range(_count(unit.shape))]
        )
        found = [(unit.header, unit.data, axes) for unit, axes in zip(images, named, strict=True)]
    if any("CTYPE1" in header or "CRVAL1" in header for header, _, _ in found):
        warnings.warn(f"{path} has world coordinates, which are not carried over", stacklevel=2)
    return [page for image in found for page in _pages(*image)]


def _axes(shape: tuple[int, ...], request: Request) -> str:
    """Three planes are a colour picture's, as astronomers' cameras and programs store it."""
    if request.axes is not None:
        return check_axes(request.axes, shape)
    return "SYX" if shape[:-2] == (3,) and not request.volume else "Q" * (len(shape) - 2) + "YX"


def _count(shape: tuple[int, ...]) -> int:
    return 1 if shape[:-2] == (3,) else min(int(np.prod(shape[:-2], dtype=float)), 10**7)


def _pages(header: Any, data: Array, axes: str) -> list[Picture]:
    pages, stack = split_pages(data, axes)
    bottom_up = str(header.get("ROWORDER", "")).strip().upper() == "BOTTOM-UP"
    pattern = _pattern(header) if pages.shape[3] == 1 else None
    nodata = None
    if data.dtype.kind != "f" and isinstance(header.get("BLANK"), int):
        nodata = header["BLANK"] * header.get("BSCALE", 1) + header.get("BZERO", 0)
    # Programs disagree on whether the pattern begins with the first row that is stored or shown.
    notes = {"either way up": True} if pattern else {}
    return [
        Picture(
            plain(page[::-1] if bottom_up else page), stack=stack, nodata=nodata, mosaic=pattern, notes=notes
        )
        for page in pages
    ]


def _pattern(header: Any) -> str | None:
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if pattern in ("", "NONE"):
        return None
    if sorted(pattern) != list("BGGR"):
        warnings.warn(f"BAYERPAT={pattern!r} is no Bayer pattern that we know; give --mosaic", stacklevel=2)
        return None
    offsets = [int(header.get(name, 0)) for name in ("YBAYROFF", "XBAYROFF")]
    return "".join(np.roll(np.array(list(pattern)).reshape(2, 2), offsets, (0, 1)).flat)
