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

from fsr_torch.io.picture import Admit, Array, Picture, plain, to_samples, to_tensor, upright, white

_AS_STORED = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def read(path: Path, admit: Admit) -> list[Picture]:
    with _strictly(), TiffFile(path) as file:
        pages: list[Any] = [page.aspage() for page in file.pages]
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages
        admit([(page.imagelength, page.imagewidth) for page in pages])
        if any(page.imagedepth > 1 for page in pages) or file.series[0].is_truncated:
            raise ValueError("it keeps several planes in one page; save it with a page for each")
        series = file.series[0]
        stack = {axis: n for axis, n in zip(series.axes, series.shape, strict=True) if axis not in "YXS"}
        notes = {"stack": stack} if math.prod(stack.values()) == len(pages) else {}
        return [_picture(page, notes) for page in pages]


def write(file: BinaryIO, pages: Sequence[Picture]) -> None:
    with TiffWriter(file, bigtiff=sum(page.samples.nbytes for page in pages) > 2**32 - 2**28) as writer:
        for page in pages:
            channels = page.samples.shape[2]
            rgb = channels - page.alpha >= 3
            photometric, base = ("separated", 4) if page.cmyk else ("rgb", 3) if rgb else ("minisblack", 1)
            extras = ["unspecified"] * (channels - base - page.alpha) + ["unassalpha"] * page.alpha
            writer.write(
                page.samples if channels > 1 else page.samples[..., 0],
                photometric=photometric,
                planarconfig="contig" if channels > 1 else None,
                extrasamples=extras or None,
                iccprofile=page.profile,
                compression="zlib",
                metadata=None,
            )


def _picture(page: Any, notes: dict[str, Any]) -> Picture:
    # Planes stored apart come first and interleaved ones last; one of the two counts is 1.
    samples = plain(np.concatenate(page.asarray().reshape(page.shaped)[:, 0], -1))
    alpha = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS
    samples = _colours(page, samples)
    if alpha and page.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:
        pixels = to_tensor(samples)
        pixels[:, :-1] /= pixels[:, -1:].where(pixels[:, -1:] > 0, 1)
        samples = to_samples(pixels, samples.dtype)
    cmyk = page.photometric == PHOTOMETRIC.SEPARATED and samples.shape[2] - len(page.extrasamples) == 4
    return Picture(upright(samples, page.tags.valueof("Orientation")), alpha, cmyk, page.iccprofile, notes)


def _colours(page: Any, samples: Array) -> Array:
    photometric = page.photometric
    if photometric == PHOTOMETRIC.PALETTE:
        index = samples[..., 0] // 255 if page.bitspersample == 1 else samples[..., 0]
        colours = (page.colormap.T >> 8).astype(np.uint8)[index]
        return np.concatenate([colours, samples[..., 1:]], -1)
    if 1 < page.bitspersample < 8:
        samples = (samples * (255 / (2**page.bitspersample - 1))).round().astype(np.uint8)
    if photometric == PHOTOMETRIC.MINISWHITE:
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
