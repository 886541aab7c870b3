"""What a TIFF says about its samples: resolution, georeferencing, ImageJ's and OME's metadata, and EXIF."""

import re
import struct
import warnings
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image, TiffImagePlugin
from PIL.ExifTags import IFD, Base
from tifffile import xml2dict

from fsr_torch.io.calibration import GEO_KEYS, METRES, PIXEL_SCALE, TIEPOINTS, TRANSFORMATION, Calibration
from fsr_torch.io.exif import cleaned, updated
from fsr_torch.io.picture import Picture

_GEO = {PIXEL_SCALE: "d", TIEPOINTS: "d", TRANSFORMATION: "d", GEO_KEYS: "H", 34736: "d", 34737: "s"}
_GDAL, _NODATA, _RPC = 42112, 42113, 50844
_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_LAYOUT = (
    "ImageJ",
    "images",
    "channels",
    "slices",
    "frames",
    "hyperstack",
    "spacing",
    "Labels",
    "ROI",
    "Overlays",
)
"""What ImageJ's metadata holds that the writer works out anew, or that the new size outdates."""


def described(file: Any, page: Any, series: int, path: Path) -> dict[str, Any]:
    """The fields of `Picture` beside the samples."""
    tags, notes = page.tags, {"planar": page.planarconfig == 2}
    density = [tags.valueof(name, (0, 1)) for name in ("YResolution", "XResolution")]
    unit, depth = _UNITS.get(tags.valueof("ResolutionUnit", 2)), None
    pixel = tuple(d[1] / d[0] for d in density) if all(len(d) == 2 and min(d) > 0 for d in density) else None
    if file.is_ome and (pixels := _ome_pixels(file, series)):
        pixel, depth, unit, notes["ome"] = _ome(pixels)
    elif (imagej := file.imagej_metadata) is not None:
        unit, depth = imagej.get("unit", unit), imagej.get("spacing", 1.0 if "slices" in imagej else None)
        notes["imagej"] = {key: value for key, value in imagej.items() if key not in _LAYOUT}
    if _GDAL in tags:  # scale factors and the bands' names hold; statistics do not
        notes["gdal"] = re.sub(r'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', "", tags[_GDAL].value)
    if _RPC in tags or any(path.with_suffix(suffix).exists() for suffix in (".tfw", ".tifw", ".wld")):
        warnings.warn(
            f"{path} is placed by a world file or by RPCs, which are not carried over", stacklevel=2
        )
    geo = {code: tags[code].value for code in _GEO if code in tags}
    pixel = None if unit is None and pixel == (1, 1) else pixel
    nodata = float(tags[_NODATA].value.strip("\0 ").replace(",", ".")) if _NODATA in tags else None
    where = Calibration(pixel, depth, unit, geo).turned(tags.valueof("Orientation"))
    return {"calibration": where, "nodata": nodata, "exif": _exif(file, page), "notes": notes}


def options(picture: Picture, axes: str, flavour: str | None) -> dict[str, Any]:
    """The reverse, for `TiffWriter.write`."""
    where, notes = picture.calibration, picture.notes
    found: dict[str, Any] = {
        "metadata": {"axes": axes} if set(axes) & set("TZC") or axes.count("Q") > 1 else None
    }
    if where.pixel is not None:
        factor = (
            METRES[where.unit] / METRES["cm"]
            if where.unit in METRES and flavour != "imagej" and where.unit != "inch"
            else 1
        )
        found["resolution"] = [1 / (size * factor) for size in where.pixel[::-1]]
        found["resolutionunit"] = (
            1 if where.unit not in METRES or flavour == "imagej" else 2 if where.unit == "inch" else 3
        )
    if flavour == "imagej":
        spacing = {"spacing": where.depth, "unit": where.unit}
        found["metadata"] = {
            "axes": axes,
            **{k: v for k, v in spacing.items() if v},
            **notes.get("imagej", {}),
        }
    elif flavour == "ome":
        found["metadata"] = {"axes": axes, **notes.get("ome", {})}
        for axis, size in zip("ZYX", (where.depth, *(where.pixel or (None, None))), strict=True):
            if size and where.unit in METRES:
                found["metadata"] |= {
                    f"PhysicalSize{axis}": size * METRES[where.unit] / 1e-6,
                    f"PhysicalSize{axis}Unit": "µm",
                }
    texts = {_GDAL: notes.get("gdal"), _NODATA: None if picture.nodata is None else f"{picture.nodata:.17g}"}
    texts |= {
        tag: value
        for tag, value in updated(picture).items()
        if isinstance(value, str) and tag != Base.Software
    }
    tags: list[Any] = [
        (code, _GEO[code], 0 if isinstance(v, str) else len(v), v, True) for code, v in where.geo.items()
    ]
    if found["metadata"] is None:
        found["description"] = (texts.get(Base.ImageDescription) or "").encode() or None
    tags += [
        (code, "s", 0, text.encode(), True)
        for code, text in texts.items()
        if text and code != Base.ImageDescription
    ]
    # tifffile will not write a pointer to a directory, so `append_exif` turns a neighbouring code into one.
    tags += [
        (code - 1, "I", 1, 0, True) for code in (IFD.Exif, IFD.GPSInfo) if updated(picture).get_ifd(code)
    ]
    return found | {"extratags": tags}


def append_exif(file: BinaryIO, picture: Picture, places: dict[int, int]) -> None:
    """`places` are where the first page's tags lie, in a classic little-endian file."""
    for code in (IFD.Exif, IFD.GPSInfo):
        if code - 1 in places:
            directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=code)
            directory.update(updated(picture).get_ifd(code))
            file.write(b"\0" * (file.seek(0, 2) % 2))
            start = file.tell()
            file.write(directory.tobytes(start))
            file.seek(places[code - 1])
            file.write(struct.pack("<HHII", code, 4, 1, start))


def _exif(file: Any, page: Any) -> bytes | None:
    if not any(tag in page.tags for tag in (IFD.Exif, Base.Make, Base.DateTime, Base.Artist, Base.Copyright)):
        return None
    exif = Image.Exif()
    with open(file.filehandle.path, "rb") as stream:
        exif.bigtiff, exif.endian = file.is_bigtiff, file.byteorder
        exif.load_from_fp(stream, page.offset)
        structured = file.is_ome or file.is_imagej or file.is_shaped
        return cleaned(exif, (Base.Software, *[Base.ImageDescription] * structured))


def _ome_pixels(file: Any, series: int) -> dict[str, Any]:
    images = _listed(xml2dict(file.ome_metadata)["OME"].get("Image", []))
    return images[series].get("Pixels", {}) if series < len(images) else {}


def _ome(pixels: dict[str, Any]) -> tuple[Any, float | None, str, dict[str, Any]]:
    sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"]
    units = [METRES.get(pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis in "ZYX"]
    depth, height, width = (
        size and unit and size * unit / 1e-6 for size, unit in zip(sizes, units, strict=True)
    )
    kept = {key: pixels[key] for key in ("TimeIncrement", "TimeIncrementUnit") if key in pixels}
    channels = [
        {k: v for k, v in c.items() if k not in ("ID", "SamplesPerPixel") and not isinstance(v, dict)}
        for c in _listed(pixels.get("Channel", []))
    ]
    return (
        (height, width) if height and width else None,
        depth,
        "um",
        kept | ({"Channel": channels} if any(channels) else {}),
    )


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
