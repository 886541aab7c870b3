"""The everyday formats, through Pillow.

It lacks deep colour, so imagecodecs decodes the formats that have it.
"""

import logging
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from fsr_torch.io.calibration import from_dpi
from fsr_torch.io.exif import cleaned, updated
from fsr_torch.io.picture import Array, Picture, Request, plain, upright

_OPTIONS: dict[str, dict[str, int]] = {"JPEG": {"quality": 95, "subsampling": 0}, "WEBP": {"lossless": True}}
_TRUSTED = {
    "PNG",
    "JPEG",
    "MPO",
    "WEBP",
    "BMP",
    "DIB",
    "AVIF",
    "JPEG2000",
    "GIF",
    "PPM",
    "TGA",
    "PCX",
    "QOI",
    "ICO",
    "XBM",
    "XPM",
    "SUN",
    "SGI",
    "DDS",
    "PSD",
}
"""Pillow opens more, but not all with their true values."""
_HEADER = 33
"""The bytes of a PNG's signature and first chunk."""

logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace handling" not in record.getMessage())


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """Only its header is read."""
    limit = PngImagePlugin.MAX_TEXT_CHUNK
    PngImagePlugin.MAX_TEXT_CHUNK = 1 << 26  # printers' profiles are large
    try:
        with Image.open(path) as image:
            if image.format not in _TRUSTED or (image.format == "SGI" and path.read_bytes()[3] == 2):
                raise ValueError(
                    f"it is a {image.format} file, whose values we cannot vouch for; save it as TIFF"
                )
            yield image
    finally:
        PngImagePlugin.MAX_TEXT_CHUNK = limit


def knows(path: Path) -> bool:
    try:
        with opened(path):
            return True
    except Exception:  # whatever it is, it is none of these
        return False


def read(path: Path, request: Request) -> list[Picture]:
    with opened(path) as image:
        # A camera's JPEG has previews, and Photoshop's files have layers.
        if getattr(image, "n_frames", 1) > 1 and image.format not in ("MPO", "PSD"):
            raise ValueError("it is an animation; save its frames as files, or as the pages of a TIFF")
        request.admit([(image.height, image.width)])
        exif, cmyk, samples = image.getexif(), image.mode == "CMYK", _samples(image, path)
        orientation, notes = exif.get(ExifTags.Base.Orientation), dict[str, Any]()
        if image.format == "PNG":
            notes["png"] = {
                key: image.info[key] for key in ("gamma", "chromaticity", "srgb") if key in image.info
            }
        if isinstance(image, JpegImagePlugin.JpegImageFile):
            notes["jpeg"] = {
                "qtables": image.quantization,
                "subsampling": JpegImagePlugin.get_sampling(image),
            }
        samples = upright(plain(samples), orientation)
        alpha, profile = samples.shape[2] in (2, 4) and not cmyk, image.info.get("icc_profile") or None
        where = from_dpi(_dpi(image, exif)).turned(orientation)
        return [Picture(samples, alpha, cmyk, profile, calibration=where, exif=cleaned(exif), notes=notes)]


def _samples(image: Image.Image, path: Path) -> Array:
    if image.format == "PNG":
        return imagecodecs.png_decode(path.read_bytes())
    if image.format == "JPEG2000":
        return imagecodecs.jpeg2k_decode(path.read_bytes())
    if image.format == "AVIF" and (flags := (content := path.read_bytes()).partition(b"av1C")[2][2]) & 0x40:
        top = 4095 if flags & 0x20 else 1023  # twelve bits or ten, where white is the top
        return (imagecodecs.avif_decode(content) * (65535 / top)).round().astype(np.uint16)
    if image.format == "PPM" and image.mode not in ("1", "F"):
        return _netpbm(path.read_bytes(), (image.height, image.width, len(image.getbands())))
    if image.mode in ("CMYK", "F", "I", "I;16", "I;16B"):
        return np.asarray(image)
    base = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(base + "A" * image.has_transparency_data))


def _netpbm(content: bytes, shape: tuple[int, int, int]) -> Array:
    """Pillow would stretch deep grey, and cut deep colour to 8 bits."""
    header = re.match(rb"P(\d)(?:(?:\s|#.*\n)+(\d+)){3}\s", content)
    assert header is not None
    top, body = int(header[2]), content[header.end() :]
    dtype = np.dtype(">u2" if top > 255 else "u1")
    values = (
        np.array(body.split(), dtype)
        if header[1] in b"23"
        else np.frombuffer(body, dtype, len(body) // dtype.itemsize)
    )
    if values.size < np.prod(shape):
        raise EOFError("samples are missing")
    values = values[: np.prod(shape)].reshape(shape)
    return values if top >= 255 else (values * (255 / top)).round().astype(np.uint8)


def _dpi(image: Image.Image, exif: Image.Exif) -> tuple[float, float] | None:
    if image.format not in ("JPEG", "MPO", "WEBP", "AVIF") or image.info.get("jfif_unit"):
        return image.info.get("dpi")
    across, down = (exif.get(tag) for tag in (ExifTags.Base.XResolution, ExifTags.Base.YResolution))
    inch = {2: 1, 3: 2.54}.get(exif.get(ExifTags.Base.ResolutionUnit, 2))
    return (float(across) * inch, float(down) * inch) if across and down and inch else None


def write(file: BinaryIO, picture: Picture, kind: str) -> None:
    if kind == "PNG":
        _write_png(file, picture)
        return
    dpi, exif = picture.calibration.dpi, updated(picture)
    if dpi and kind == "WEBP" and picture.exif is None:  # which has no other place for it
        exif = updated(replace(picture, exif=exif.tobytes()))
    options = {"icc_profile": picture.profile, "dpi": dpi or (0, 0), "exif": exif.tobytes() if exif else b""}
    as_image(picture).save(file, kind, **options, **_OPTIONS.get(kind, {}))


def as_image(picture: Picture) -> Image.Image:
    """For 8-bit samples."""
    height, width, channels = picture.samples.shape
    mode = "CMYK" if picture.cmyk else ("L", "LA", "RGB", "RGBA")[channels - 1]
    return Image.frombytes(mode, (width, height), picture.samples.tobytes())


def _write_png(file: BinaryIO, picture: Picture) -> None:
    # On photographs this is five times faster than the defaults, for a twentieth more bytes.
    samples, paeth = np.array(picture.samples, order="C"), imagecodecs.PNG.FILTER.PAETH
    coded = memoryview(imagecodecs.png_encode(samples, level=4, filter=paeth))
    file.write(coded[:_HEADER])
    notes = picture.notes.get("png", {})
    if picture.colour_code:
        PngImagePlugin.putchunk(file, b"cICP", bytes([*picture.colour_code, 0, 1]))  # RGB, in full range
    if picture.profile:
        PngImagePlugin.putchunk(file, b"iCCP", b"ICC profile\0\0", zlib.compress(picture.profile))
    elif "srgb" in notes:
        PngImagePlugin.putchunk(file, b"sRGB", bytes([notes["srgb"]]))
    for key, name in (("gamma", b"gAMA"), ("chromaticity", b"cHRM")):
        if key in notes:
            numbers = (struct.pack(">I", round(value * 1e5)) for value in np.atleast_1d(notes[key]))
            PngImagePlugin.putchunk(file, name, *numbers)
    if dpi := picture.calibration.dpi:
        PngImagePlugin.putchunk(file, b"pHYs", struct.pack(">IIB", *(round(n / 0.0254) for n in dpi), 1))
    if exif := updated(picture):
        PngImagePlugin.putchunk(file, b"eXIf", exif.tobytes().removeprefix(b"Exif\0\0"))
    file.write(coded[_HEADER:])
