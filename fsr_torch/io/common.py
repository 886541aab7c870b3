"""PNG, JPEG, WebP and BMP, through Pillow. It lacks 16-bit colour, so libpng codes a PNG's samples."""

import io
import logging
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from fsr_torch.io.picture import Admit, Picture, plain, upright

_OPTIONS: dict[str, dict[str, int]] = {"JPEG": {"quality": 95, "subsampling": 0}, "WEBP": {"lossless": True}}
_HEADER = 33
"""The bytes of a PNG's signature and first chunk."""

logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace handling" not in record.getMessage())


def read(path: Path, admit: Admit) -> list[Picture]:
    with Image.open(path) as image:
        if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":  # a camera's JPEG with previews
            raise ValueError("it is an animation; save its frames as files, or as the pages of a TIFF")
        admit([(image.height, image.width)])
        orientation, cmyk = image.getexif().get(ExifTags.Base.Orientation), image.mode == "CMYK"
        notes: dict[str, Any] = {}
        if image.format == "PNG":
            samples = imagecodecs.png_decode(path.read_bytes())
            notes["png"] = {
                key: image.info[key] for key in ("gamma", "chromaticity", "srgb") if key in image.info
            }
        elif cmyk or image.mode in ("F", "I", "I;16", "I;16B"):
            samples = np.asarray(image)
        else:
            base = "L" if image.mode in ("1", "L", "LA") else "RGB"
            samples = np.asarray(image.convert(base + "A" * image.has_transparency_data))
        if isinstance(image, JpegImagePlugin.JpegImageFile):
            notes["jpeg"] = {
                "qtables": image.quantization,
                "subsampling": JpegImagePlugin.get_sampling(image),
            }
        samples = upright(plain(samples), orientation)
        alpha = samples.shape[2] in (2, 4) and not cmyk
        return [Picture(samples, alpha, cmyk, image.info.get("icc_profile") or None, notes)]


def write(file: BinaryIO, picture: Picture, kind: str) -> None:
    if kind == "PNG":
        _write_png(file, picture)
    else:
        as_image(picture).save(file, kind, icc_profile=picture.profile, **_OPTIONS.get(kind, {}))


def as_image(picture: Picture) -> Image.Image:
    """For 8-bit samples."""
    height, width, channels = picture.samples.shape
    mode = "CMYK" if picture.cmyk else ("L", "LA", "RGB", "RGBA")[channels - 1]
    return Image.frombytes(mode, (width, height), picture.samples.tobytes())


def jpeg_error(picture: Picture) -> float:
    """About how far its compression moved a JPEG's samples, RMS on the 0–1 scale; 0 for other pictures.

    It is compressed once more with the same tables, but on another grid of blocks. That moves the samples of
    photographs a fifth less than the first time.
    """
    if "jpeg" not in picture.notes:
        return 0.0
    image, file = as_image(picture), io.BytesIO()
    if min(image.size) > 8:
        image = image.crop((3, 3, *image.size))
    image.save(file, "JPEG", **picture.notes["jpeg"])
    error = np.subtract(np.asarray(Image.open(file)), np.asarray(image), dtype=np.float32)
    return 1.25 * float(np.square(error, out=error).mean(dtype=np.float64)) ** 0.5 / 255


def _write_png(file: BinaryIO, picture: Picture) -> None:
    coded = memoryview(imagecodecs.png_encode(np.array(picture.samples, order="C")))
    file.write(coded[:_HEADER])
    notes = picture.notes.get("png", {})
    if picture.profile:
        PngImagePlugin.putchunk(file, b"iCCP", b"ICC profile\0\0", zlib.compress(picture.profile))
    elif "srgb" in notes:
        PngImagePlugin.putchunk(file, b"sRGB", bytes([notes["srgb"]]))
    for key, name in (("gamma", b"gAMA"), ("chromaticity", b"cHRM")):
        if key in notes:
            numbers = (struct.pack(">I", round(value * 1e5)) for value in np.atleast_1d(notes[key]))
            PngImagePlugin.putchunk(file, name, *numbers)
    file.write(coded[_HEADER:])
