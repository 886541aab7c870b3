"""What a camera noted, kept for a picture that is now upright and of another size."""

import warnings

from PIL import Image
from PIL.ExifTags import IFD, Base

from fsr_torch.io.picture import Picture

_KEPT = (
    Base.ImageDescription,
    Base.Make,
    Base.Model,
    Base.Software,
    Base.DateTime,
    Base.Artist,
    Base.Copyright,
    *range(0x9C9B, 0x9CA0),
    Base.Rating,
)
"""Of the first directory. The rest describes how the samples were stored."""


def cleaned(exif: Image.Exif, without: tuple[int, ...] = ()) -> bytes | None:
    kept = Image.Exif()
    try:
        kept.update({tag: exif[tag] for tag in _KEPT if tag in exif and tag not in without})
        for directory in (IFD.Exif, IFD.GPSInfo):
            if entries := {
                tag: value for tag, value in exif.get_ifd(directory).items() if tag != IFD.Interop
            }:
                kept[directory] = entries
        return kept.tobytes() if len(kept) else None
    except Exception:  # whatever is wrong with it, the picture is sound
        warnings.warn("the EXIF data is damaged, and was left out", stacklevel=2)
        return None


def updated(picture: Picture) -> Image.Exif:
    """With its present size and resolution."""
    exif, (height, width) = Image.Exif(), picture.samples.shape[:2]
    if picture.exif is None:
        return exif
    exif.load(picture.exif)
    entries = exif.get_ifd(IFD.Exif)
    for side, density, n in (
        (Base.ExifImageWidth, Base.FocalPlaneXResolution, width),
        (Base.ExifImageHeight, Base.FocalPlaneYResolution, height),
    ):
        if density in entries and entries.get(side):
            entries[density] = float(entries[density]) * n / entries[side]
        if side in entries:
            entries[side] = n
    if dpi := picture.calibration.dpi:
        exif.update({Base.XResolution: dpi[0], Base.YResolution: dpi[1], Base.ResolutionUnit: 2})
    return exif
