"""Read and write picture files of any format."""

import io
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError
from tifffile import TiffFileError
from torch import Tensor

from fsr_torch._files import write_whole
from fsr_torch.io import common, npy, tiff
from fsr_torch.io.formats import FORMATS, as_rgb, check_room, fitted, format_of
from fsr_torch.io.picture import Admit, Picture, to_samples

_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BROKEN = (OSError, SyntaxError, RuntimeError, EOFError, LookupError, struct.error, TiffFileError)
"""The codecs' words for a damaged file."""


def read_pages(path: Path, admit: Admit = len) -> list[Picture]:
    """The content decides the format, whatever the name says."""
    with path.open("rb") as file:
        start = file.read(6)
    codec = tiff if start[:4] in _TIFF_STARTS else npy if start == b"\x93NUMPY" else common
    try:
        return codec.read(path, admit)
    except UnidentifiedImageError:
        raise ValueError(f"it is no picture, or is truncated; expected {', '.join(FORMATS)}") from None
    except Image.DecompressionBombError as error:
        raise ValueError(str(error)) from None
    except _BROKEN as error:
        raise ValueError(f"it is truncated or damaged ({error}); copy or save it again") from None


def read_colour(path: Path) -> Tensor:
    """The grey or RGB of a file with one page, as (1, C, H, W) on the 0–1 scale."""
    picture, *others = read_pages(path)
    if others:
        raise ValueError(f"it has {len(others) + 1} pages; save each as a file of its own")
    colour = (as_rgb(picture) if picture.cmyk else picture).colour.float()
    if colour.shape[1] not in (1, 3):
        raise ValueError(f"it has {colour.shape[1]} channels; expected grey or RGB")
    return colour


def write_pages(path: Path, pages: Sequence[Picture]) -> None:
    check_room(path, len(pages), max(max(page.samples.shape[:2]) for page in pages))
    # Coded in memory, so that a full disk is an OSError and not some codec's own.
    kind, file, pages = format_of(path).name, io.BytesIO(), [fitted(page, path) for page in pages]
    if kind in ("TIFF", "NPY"):
        (tiff if kind == "TIFF" else npy).write(file, pages)
    else:
        common.write(file, pages[0], kind)
    write_whole(path, file.getbuffer())


def to_image(pixels: Tensor) -> Image.Image:
    """(1, C, H, W) in 8 bits."""
    return common.as_image(Picture(to_samples(pixels.float(), np.dtype(np.uint8))))


def save(path: Path, image: Image.Image) -> None:
    write_pages(path, [Picture(np.atleast_3d(np.asarray(image)))])
