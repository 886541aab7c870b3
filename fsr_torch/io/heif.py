"""HEIC, through pillow-heif."""

from pathlib import Path

import numpy as np
from PIL import Image

from fsr_torch.io.exif import cleaned
from fsr_torch.io.picture import Picture, Request, extra, plain


def read(path: Path, request: Request) -> list[Picture]:
    """The primary picture, which the library turns upright."""
    file, exif = extra("pillow_heif", "heic", "HEIC").open_heif(path, convert_hdr_to_8bit=False), Image.Exif()
    request.admit([file.size[::-1]])
    exif.load(file.info.get("exif") or b"")
    samples = plain(np.array(file))
    return [
        Picture(samples, file.has_alpha, profile=file.info.get("icc_profile") or None, exif=cleaned(exif))
    ]
