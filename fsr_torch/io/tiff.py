"""TIFF, through tifffile."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffWriter

from fsr_torch.io.axes import check_axes, joined, split_pages, stacks
from fsr_torch.io.picture import Array, Picture, Request, plain, to_samples, to_tensor, upright, white
from fsr_torch.io.tiff_notes import append_exif, described, options

_AS_STORED = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED)
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


_RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
DEVELOP = (
    "it is a camera's raw file; develop it first, as with darktable or RawTherapee, and save a 16-bit TIFF"
)


def read(path: Path, request: Request) -> list[Picture]:
    with _strictly(), TiffFile(path) as file:
        pages: list[Any] = [page.aspage() for page in file.pages]
        nested = [inner for page in pages[:1] for inner in page.pages or ()]
        if file.is_dng or any(page.photometric in _RAW for page in (*pages, *nested)):
            raise ValueError(DEVELOP)
        # The picture may come after its thumbnail, or beneath it.
        full = [
            [page for page in found if not (page.is_reduced or page.is_mask)] for found in (pages, nested)
        ]
        mask = next((page for page in pages if page.is_mask and not page.is_reduced), None)
        if (
            file.is_ome
            or file.is_imagej
            or (file.is_shaped and full[0] == pages)
            or request.axes
            or (len({p.hash for p in pages}) == 1 and full[0])
        ):
            parts = [(series.keyframe, series) for series in file.series]
        else:
            parts = [(page, page) for page in full[0] or full[1] or pages]
        sizes = [
            (page.imagelength, page.imagewidth) for page, part in parts for _ in range(_count(page, part))
        ]
        request.admit(sizes)
        mask = mask.asarray()[..., None] != 0 if mask is not None and [mask.shape] == sizes else None
        return [
            picture
            for i, (page, part) in enumerate(parts)
            for picture in _pictures(page, part, request, {**described(file, page, i, path), "mask": mask})
        ]


def write(file: BinaryIO, pages: Sequence[Picture], ome: bool) -> None:
    first, large = pages[0], sum(page.samples.nbytes for page in pages) > 2**32 - 2**28
    flavour = "ome" if ome or "ome" in first.notes else "imagej" if "imagej" in first.notes else None
    if flavour is None and first.calibration.depth and "Z" in first.stack:  # a plain TIFF has no place for it
        flavour = "ome"
    with TiffWriter(
        file, bigtiff=large, byteorder="<", imagej=flavour == "imagej", ome=flavour == "ome"
    ) as writer:
        for stack in stacks(pages):
            _write_stack(writer, stack, flavour)
    if first.exif is not None and not large:
        file.seek(0)
        append_exif(file, first, {tag.code: tag.offset for tag in TiffFile(file).pages.first.tags})


def _write_stack(writer: TiffWriter, pages: Sequence[Picture], flavour: str | None) -> None:
    (array, axes), page = joined(pages), pages[0]
    channels, planar = page.samples.shape[2], page.notes.get("planar")
    axes = axes.replace("I", "Q").replace("Q", "Z" if flavour else "Q")
    if flavour == "imagej":  # it knows one order alone
        order = sorted(range(len(axes)), key=lambda i: "TZCYX".index(axes[i]))
        array, axes, planar = array.transpose(*order, -1), "".join(axes[i] for i in order), False
    if channels == 1:
        array = array[..., 0]
    else:
        array, axes = (np.moveaxis(array, -1, -3), axes[:-2] + "SYX") if planar else (array, axes + "S")
    writer.write(
        array,
        photometric={1: "minisblack", 3: "rgb", 4: "separated"}[page.colours],
        planarconfig=None if channels == 1 else "separate" if planar else "contig",
        extrasamples=["unspecified"] * (channels - page.colours - page.alpha) + ["unassalpha"] * page.alpha
        or None,
        iccprofile=page.profile,
        compression=None if flavour == "imagej" else "zlib",
        **options(page, axes, flavour),
    )
    if page.mask is not None:
        writer.write(page.mask[..., 0], photometric="mask", subfiletype=4, compression="zlib", metadata=None)


def _count(page: Any, part: Any) -> int:
    return min(
        math.prod(part.shape) // max(page.imagelength * page.imagewidth * page.samplesperpixel, 1), 10**7
    )


def _pictures(page: Any, part: Any, request: Request, fields: dict[str, Any]) -> list[Picture]:
    """Of a page or a series."""
    array, axes = part.asarray(), part.axes
    if request.axes is not None:
        axes = check_axes(request.axes, array.shape)
    elif not {"Y", "X"} <= set(axes) or ("S" in axes) != (page.samplesperpixel > 1):
        array, axes = array.reshape(-1, *page.shape), "Q" + page.axes
        array, axes = (array[0], axes[1:]) if len(array) == 1 else (array, axes)
    planes, stack = split_pages(array, axes)
    alpha = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS and "S" in axes
    pictures, orientation = [], page.tags.valueof("Orientation")
    for plane in planes:
        samples = _colours(page, plain(plane))
        if alpha and page.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:
            pixels = to_tensor(samples)
            pixels[:, :-1] /= pixels[:, -1:].where(pixels[:, -1:] > 0, 1)
            samples = to_samples(pixels, samples.dtype)
        cmyk = page.photometric == PHOTOMETRIC.SEPARATED and samples.shape[2] - len(page.extrasamples) == 4
        grey = page.photometric in _GREY or (page.photometric == PHOTOMETRIC.SEPARATED and not cmyk)
        bands = samples.shape[2] - alpha > 1 and (grey if request.axes is None else "S" not in axes)
        pictures.append(
            Picture(upright(samples, orientation), alpha, cmyk, page.iccprofile, bands, stack, **fields)
        )
    return pictures


def _colours(page: Any, samples: Array) -> Array:
    photometric = page.photometric
    if photometric == PHOTOMETRIC.PALETTE:
        index = samples[..., 0] // 255 if page.bitspersample == 1 else samples[..., 0]
        table = page.colormap.T
        if page.parent.is_imagej or (page.bitspersample > 8 and (table == table[:, :1]).all()):
            return samples  # measured values, with a table for showing them
        colours = (table >> 8 if table.max() > 255 else table).astype(np.uint8)[
            index
        ]  # some writers use 8 bits
        return np.concatenate([colours, samples[..., 1:]], -1)
    if 1 < page.bitspersample < 8:
        samples = (samples * (255 / (2**page.bitspersample - 1))).round().astype(np.uint8)
    if photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind == "u":
        top = 2**page.bitspersample - 1 if samples.dtype == np.uint16 else white(samples.dtype)
        return np.concatenate([top - samples[..., :1], samples[..., 1:]], -1)
    if photometric == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        return samples  # the decoder has made them RGB
    if photometric == PHOTOMETRIC.YCBCR and samples.dtype == np.uint8:
        return np.asarray(Image.frombytes("YCbCr", samples.shape[1::-1], samples.tobytes()).convert("RGB"))
    if photometric not in _AS_STORED:
        name = getattr(photometric, "name", photometric)
        raise ValueError(f"its colours are {name}; save it as grey, RGB or CMYK")
    return samples


@contextmanager
def _strictly() -> Iterator[None]:
    """tifffile only logs a chain of pages that is cut short, and goes on without the rest."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if "invalid data type" in record.getMessage():  # TIFF 6.0 says to skip such a tag
            return False
        if record.levelno >= logging.ERROR or "page" in record.getMessage().partition("> ")[2]:
            faults.append(record.getMessage().rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if faults:
        raise OSError(faults[0])
