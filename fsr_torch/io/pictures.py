"""Read and write pictures, through Pillow."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from fsr_torch._files import whole_file

FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".bmp": "BMP",
    ".webp": "WEBP",
}
_OPTIONS: dict[str, dict[str, int]] = {"JPEG": {"quality": 95, "subsampling": 0}, "WEBP": {"lossless": True}}


@dataclass(frozen=True)
class Picture:
    pixels: Tensor
    """(1, C, H, W) on the 0–1 scale: grey or RGB, and then alpha if there is any."""
    bits: int = 8
    profile: bytes | None = None

    @property
    def has_alpha(self) -> bool:
        return self.pixels.shape[1] in (2, 4)

    @property
    def colour(self) -> Tensor:
        return self.pixels[:, :-1] if self.has_alpha else self.pixels


def read_picture(path: Path) -> Picture:
    try:
        with Image.open(path) as file:
            if getattr(file, "n_frames", 1) > 1 and file.format != "MPO":  # a camera's JPEG with previews
                raise ValueError("it holds several frames; save each as a file of its own")
            if file.mode in ("F", "I"):
                raise ValueError("it has 32-bit samples; save it with 8 or 16 bits, or call fsr.upscale")
            deep = file.mode.startswith("I;16")
            if not deep and any(";16" in str(tile.args) for tile in file.tile):
                warnings.warn(f"{path} has 16-bit colour, of which 8 bits are read", stacklevel=2)
            image = ImageOps.exif_transpose(file)
    except UnidentifiedImageError:
        raise ValueError(f"it is no picture; expected one of {', '.join(FORMATS)}") from None
    except (Image.DecompressionBombError, SyntaxError) as error:  # Pillow's word for a broken file
        raise ValueError(str(error)) from None
    profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
    if not deep:
        base = "L" if image.mode in ("1", "L", "LA") else "RGB"
        image = image.convert(base + "A" * image.has_transparency_data)
    bits = 16 if deep else 8
    array = np.atleast_3d(np.asarray(image, np.float32)) / (2**bits - 1)
    return Picture(torch.from_numpy(array).permute(2, 0, 1)[None].contiguous(), bits, profile)


def picture_format(path: Path) -> str:
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"cannot write {path}; end its name with one of {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def to_image(pixels: Tensor, bits: int = 8) -> Image.Image:
    levels = pixels[0].detach().cpu().clamp(0, 1).mul(2**bits - 1).round()
    array = levels.permute(1, 2, 0).squeeze(2).numpy()
    return Image.fromarray(array.astype(np.uint16 if bits == 16 else np.uint8))


def write_picture(path: Path, picture: Picture) -> None:
    kind, pixels, bits = picture_format(path), picture.pixels, picture.bits
    if picture.has_alpha and kind in ("JPEG", "BMP"):
        warnings.warn(f"{path} cannot hold transparency; use .png to keep it", stacklevel=2)
        pixels = picture.colour
    if bits == 16 and kind not in ("PNG", "TIFF"):
        warnings.warn(f"{path} cannot hold 16 bits; use .png to keep them", stacklevel=2)
        bits = 8
    save(path, to_image(pixels, bits), picture.profile)


def save(path: Path, image: Image.Image, profile: bytes | None = None) -> None:
    """Write the whole file or nothing."""
    kind = picture_format(path)
    with whole_file(path) as partial:
        image.save(partial, kind, icc_profile=profile, **_OPTIONS.get(kind, {}))
