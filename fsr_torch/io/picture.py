"""A picture in memory, with what its file said about it."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fsr_torch.io.calibration import Calibration
from fsr_torch.io.colour import ColourCode
from fsr_torch.io.inventory import Inventory

Array = NDArray[Any]
Admit = Callable[[list[tuple[int, int]]], object]
"""Gets each page's height and width from the header, and raises to refuse the file."""
_LEAST_FILL, _DWARFED = 1e15, 1e-6
"""GDAL fills with −3.4e38 and netCDF with 1e37, and others with 1e20. Data lie below that share of it."""


@dataclass(frozen=True)
class ReadOptions:
    """What every reader is told."""

    admit: Admit = len
    axes: str | None = None
    """The names of the file's axes, where the user gives them."""
    volume: bool = False
    header_only: bool = False
    """Whether the samples may be a stand-in that takes no memory. Only TIFF's reader heeds it."""
    inventory: Inventory = field(default_factory=Inventory)
    """For the reader to fill."""


class Timing(NamedTuple):
    """Of one frame of an animation."""

    milliseconds: float
    plays: int
    """How often the whole is shown. 0 is for ever."""


@dataclass(frozen=True)
class Picture:
    """One page."""

    samples: Array
    """(H, W, C), upright, in the file's own dtype: grey, RGB or CMYK, and then any further channels."""
    alpha: bool = False
    """Whether the last channel is an opacity, which the others are not multiplied by."""
    cmyk: bool = False
    profile: bytes | None = None
    bands: bool = False
    """Whether the channels are measurements of their own, and not the parts of a colour."""
    stack: dict[str, int] = field(default_factory=dict)
    """The axes that this page and its neighbours span, slowest first; see axes.py."""
    channel: int = 0
    """Its place on the stack's axis C, while it is being changed."""
    timing: Timing | None = None
    calibration: Calibration = field(default_factory=Calibration)
    nodata: float | None = None
    """The value that marks a sample as missing. NaN and infinity always do."""
    mask: Array | None = None
    """(H, W, 1), False where the file marks a pixel as missing by a page of its own."""
    widened_from: np.dtype[Any] | None = None
    """The integer type whose counts the samples hold as floats, since they passed its range."""
    labels: bool = False
    """Whether the samples name classes, so that nothing lies between two of them."""
    exif: bytes | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    comment: bytes | None = None
    mosaic: str | None = None
    """The pattern of the colour filter, if the samples are a sensor's."""
    colour_code: ColourCode | None = None
    """Its colour space, if that is not about sRGB and is named without a profile."""
    notes: dict[str, Any] = field(default_factory=dict)
    """What only the file's own format understands."""
    inventory: Inventory = field(default_factory=Inventory)
    """All else that its file holds."""

    @property
    def pixels(self) -> Tensor:
        """(1, C, H, W)"""
        return to_tensor(self.samples)

    @property
    def missing(self) -> Array | None:
        """(H, W, C), or None if no sample is."""
        samples = self.samples
        if samples.dtype.kind != "f" and self.nodata is None and self.mask is None:
            return None
        missing = ~np.isfinite(samples) | (False if self.mask is None else ~self.mask)
        if self.nodata is not None:
            with np.errstate(over="ignore"):
                missing |= samples == (
                    samples.dtype.type(self.nodata) if samples.dtype.kind == "f" else self.nodata
                )
        return missing if missing.any() else None

    @property
    def colours(self) -> int:
        """How many of the first channels make one colour."""
        return 4 if self.cmyk else 3 if not self.bands and self.samples.shape[2] - self.alpha >= 3 else 1

    @property
    def colour(self) -> Tensor:
        return to_tensor(self.samples[..., :-1] if self.alpha else self.samples)


def unstated_fill(arrays: Sequence[Array]) -> float | None:
    """The value that marks missing samples in floats whose file names none: one that dwarfs all others."""
    if arrays[0].dtype.kind != "f":
        return None
    peaks = [np.fmin.reduce(array, None) for array in arrays] + [
        np.fmax.reduce(array, None) for array in arrays
    ]
    fill = max((float(peak) for peak in peaks if np.isfinite(peak)), key=abs, default=0.0)
    if abs(fill) < _LEAST_FILL:
        return None
    rivals = (np.isfinite(array) & (array != fill) & (abs(array) > _DWARFED * abs(fill)) for array in arrays)
    return None if any(rival.any() for rival in rivals) else fill


def white(dtype: np.dtype[Any]) -> int:
    """The value that stands for 1."""
    return 1 if dtype.kind == "f" else np.iinfo(dtype).max


def to_tensor(samples: Array) -> Tensor:
    """Channels first and on the 0–1 scale, in float64 only where float32 would lose digits."""
    exact = np.promote_types(samples.dtype, np.float32)
    with np.errstate(invalid="ignore"):
        return torch.from_numpy(np.moveaxis(samples, -1, 0).astype(exact, "C"))[None].div_(
            white(samples.dtype)
        )


def to_samples(pixels: Tensor, dtype: np.dtype[Any]) -> Array:
    """The reverse, clipped to what the dtype holds. One plane at a time, since results are large."""
    samples = np.empty((*pixels.shape[2:], pixels.shape[1]), dtype)
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    for channel, plane in enumerate(pixels[0].detach()):
        values = plane.cpu().numpy()
        values = values.astype(np.promote_types(values.dtype, np.promote_types(dtype, np.float32)))
        if dtype.kind != "f":
            values *= white(dtype)
            values.round(out=values)
        # The largest 64-bit integer rounds up as a float, and would wrap around.
        top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
        samples[..., channel] = values.clip(limits.min, top, out=values)
    return samples


def passes_range(pixels: Tensor, dtype: np.dtype[Any]) -> bool:
    """Whether `to_samples` would clip a peak. Counts of an unsigned type end at 0 in any case."""
    if dtype.kind == "f":
        return False
    least, most = (value.item() * white(dtype) for value in pixels.detach().aminmax())
    return most > white(dtype) + 0.5 or (dtype.kind == "i" and least < np.iinfo(dtype).min - 0.5)


def wider(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The floats that hold its values, which for 8 and 16 bits are those that ImageJ opens."""
    return np.promote_types(dtype, np.float32)


def to_counts(pixels: Tensor, dtype: np.dtype[Any]) -> Array:
    """As `to_samples`, but in the `wider` type, and not cut at the dtype's white."""
    counts = pixels * white(dtype)
    return to_samples(counts.clamp_min(0) if dtype.kind == "u" else counts, wider(dtype))


def plain(array: Array) -> Array:
    """(H, W, C) in the machine's byte order, with bits as black and white."""
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
        raise ValueError(f"its samples are {array.dtype}; save them as integers or floats")
    array = array * np.uint8(255) if array.dtype.kind == "b" else array
    return np.atleast_3d(array.astype(array.dtype.newbyteorder("="), copy=False))


def unmultiplied(samples: Array) -> Array:
    """From colours that were multiplied by the opacity in the last channel."""
    pixels = to_tensor(samples)
    opacity = pixels[:, -1:]
    pixels[:, :-1] /= opacity.where(opacity > 0, 1)
    return to_samples(pixels, samples.dtype)


def extra(module: str, name: str, kind: str) -> Any:
    """A library that one format alone needs."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise ValueError(
            f"{kind} files need {module}; "
            f"install the {name} extra, as with `pip install '.[{name}]'` in a clone"
        ) from None


def upright(samples: Array, orientation: object) -> Array:
    """Apply an EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    rows, columns = (-1 if orientation in turns else 1 for turns in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return samples[::rows, ::columns]


def turned_pattern(pattern: str, size: tuple[int, ...], orientation: int) -> str:
    """The Bayer pattern of a picture of that size once it is `upright`."""
    tile = np.array(list(pattern)).reshape(2, 2)
    same_parity = np.tile(tile, (2, 2))[: 2 + size[0] % 2, : 2 + size[1] % 2]
    return "".join(upright(same_parity, orientation)[:2, :2].flat)
