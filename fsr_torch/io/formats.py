"""What each file format can hold, and how a picture is fitted into one that holds less."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from PIL import ImageCms

from fsr_torch.io.calibration import Calibration
from fsr_torch.io.colour import colour_name
from fsr_torch.io.picture import Picture, to_samples, to_tensor
from fsr_torch.io.pillow import as_image


@dataclass(frozen=True)
class Format:
    name: str
    dtypes: tuple[str, ...] | None = ("uint8",)
    """The deepest is last. None is any, and any number of pages and channels too."""
    alpha: bool = True
    grey: bool = True
    cmyk: bool = False
    profile: bool = True
    side: int = 2**31 - 1
    dpi: float = 0
    """The highest resolution that it can state."""
    exif: bool = True


_JPEG, _TIFF = Format("JPEG", alpha=False, cmyk=True, side=65500, dpi=65535), Format("TIFF", None, cmyk=True)
_NIFTI = Format("NIfTI", None, profile=False, exif=False)
FORMATS = {
    ".png": Format("PNG", ("uint8", "uint16"), side=1_000_000, dpi=1e8),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".jfif": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".webp": Format("WEBP", grey=False, side=16383, dpi=1e8),
    ".bmp": Format("BMP", alpha=False, profile=False, dpi=5e7, exif=False),
    ".npy": Format("NPY", None, profile=False, exif=False),
    ".nii": _NIFTI,
    ".nii.gz": _NIFTI,
}


def suffix_of(path: Path) -> str:
    """In lower case."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def format_of(path: Path) -> Format:
    if suffix_of(path) not in FORMATS:
        raise ValueError(f"cannot write {path}; end its name with one of {', '.join(FORMATS)}")
    return FORMATS[suffix_of(path)]


def check_room(path: Path, pages: int, side: int) -> None:
    kind = format_of(path)
    if pages > 1 and kind.dtypes is not None:
        raise ValueError(f"{path} cannot hold {pages} pages; write a .tif or .npy file")
    if side > kind.side:
        raise ValueError(f"{path} cannot hold a side of {side} pixels, only {kind.side}; write a .tif file")


def fitted(picture: Picture, path: Path) -> Picture:
    """What `path` can hold of the picture, with a warning for each loss."""
    kind, samples = format_of(path), picture.samples

    def lose(what: str, instead: str = "", better: str = ".tif") -> None:
        warnings.warn(f"{path} cannot hold {what}{instead}; write a {better} file to keep that", stacklevel=2)

    if kind.dtypes is not None and samples.shape[2] - picture.alpha not in (1, 4 if picture.cmyk else 3):
        raise ValueError(f"{path} cannot hold these {samples.shape[2]} channels; write a .tif or .npy file")
    picture = _meaning_fitted(picture, kind, lose)
    if picture.mosaic:
        warnings.warn(
            f"{path} cannot say that it is a mosaic; give --mosaic {picture.mosaic} with it", stacklevel=2
        )
    if picture.alpha and not kind.alpha:
        lose("transparency", ", so the picture is laid on white")
        pixels = picture.pixels
        flat = pixels[:, :-1] * pixels[:, -1:] + (not picture.cmyk) * (1 - pixels[:, -1:])
        picture = replace(picture, samples=to_samples(flat, samples.dtype), alpha=False)
    if picture.cmyk and not kind.cmyk:
        lose("CMYK", ", so it becomes sRGB")
        picture = as_rgb(picture)
    if kind.dtypes is not None and picture.samples.dtype.name not in kind.dtypes:
        pixels, dtype = picture.pixels, np.dtype(kind.dtypes[-1])
        clipped = ", clipped to 0–1" if pixels.min() < 0 or pixels.max() > 1 else ""
        lose(f"{samples.dtype} samples", f", so it has {8 * dtype.itemsize} bits{clipped}")
        picture = replace(picture, samples=to_samples(pixels, dtype))
    grey = picture.samples.shape[2] < 3 and not kind.grey
    if grey:
        lose("grey", ", so it becomes RGB")
    if picture.profile and (grey or not kind.profile):
        lose("the ICC profile")
        picture = replace(picture, profile=None)
    return picture


def _meaning_fitted(picture: Picture, kind: Format, lose: Callable[..., None]) -> Picture:
    """The same for what the samples mean."""
    where, tiff, simple = picture.calibration, kind.name == "TIFF", kind.dtypes is not None
    if not tiff and (where.geo or "gdal" in picture.notes):
        lose("the georeferencing" if where.geo else "the bands' scale factors and names")
    if where.affines and kind.name != "NIfTI":
        lose("the volume's place in space", better=".nii")
    if (
        not tiff
        and kind.name != "NIfTI"
        and (where.pixel or where.depth)
        and not 1 <= max(where.dpi or [0]) <= kind.dpi
    ):
        lose("the size of the pixels")
        picture = replace(picture, calibration=Calibration())
    if picture.exif and (not kind.exif or (kind.name == "JPEG" and len(picture.exif) > 65000)):
        lose("the EXIF data")
        picture = replace(picture, exif=None)
    if picture.colour_code and kind.name != "PNG" and not picture.profile:
        lose(
            f"the colour space {colour_name(picture.colour_code)}", ", so its colours will look wrong", ".png"
        )
    if simple and picture.bands:
        lose("separate bands", ", so they become RGB")
    if not tiff and (missing := picture.missing) is not None:
        if simple or picture.samples.dtype.kind != "f":
            lose("which samples are missing", ", so they are 0" * simple)
        filler = 0 if simple else np.nan if picture.samples.dtype.kind == "f" else picture.samples
        picture = replace(
            picture, samples=np.where(missing, filler, picture.samples).astype(picture.samples.dtype)
        )
    return picture


def as_rgb(picture: Picture) -> Picture:
    samples = to_samples(to_tensor(picture.samples), np.dtype(np.uint8))
    ink = as_image(replace(picture, samples=samples[..., :4]))
    try:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(picture.profile or b""))
        rgb = ImageCms.profileToProfile(ink, profile, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except (OSError, ImageCms.PyCMSError):  # there is none, or none for ink
        rgb = ink.convert("RGB")
    return Picture(np.concatenate([np.asarray(rgb), samples[..., 4:]], -1), picture.alpha)
