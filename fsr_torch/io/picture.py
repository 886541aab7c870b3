"""A picture in memory, with what its file said about it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
Admit = Callable[[list[tuple[int, int]]], object]
"""Gets each page's height and width from the header, and raises to refuse the file."""


@dataclass(frozen=True)
class Picture:
    samples: Array
    """(H, W, C), upright, in the file's own dtype: grey, RGB or CMYK, and then any further channels."""
    alpha: bool = False
    """Whether the last channel is an opacity, which the others are not multiplied by."""
    cmyk: bool = False
    profile: bytes | None = None
    notes: dict[str, Any] = field(default_factory=dict)
    """What only the file's own format understands."""

    @property
    def pixels(self) -> Tensor:
        """(1, C, H, W)"""
        return to_tensor(self.samples)

    @property
    def colour(self) -> Tensor:
        return to_tensor(self.samples[..., :-1] if self.alpha else self.samples)


def white(dtype: np.dtype[Any]) -> int:
    """The value that stands for 1."""
    return 1 if dtype.kind == "f" else np.iinfo(dtype).max


def to_tensor(samples: Array) -> Tensor:
    """Channels first and on the 0–1 scale, in float64 only where float32 would lose digits."""
    exact = np.promote_types(samples.dtype, np.float32)
    return torch.from_numpy(np.moveaxis(samples, -1, 0).astype(exact, "C"))[None].div_(white(samples.dtype))


def to_samples(pixels: Tensor, dtype: np.dtype[Any]) -> Array:
    """The reverse, clipped to what the dtype holds. One plane at a time, since results are large."""
    samples = np.empty((*pixels.shape[2:], pixels.shape[1]), dtype)
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    for channel, plane in enumerate(pixels[0].detach()):
        values = plane.cpu().numpy().astype(np.promote_types(dtype, np.float32))
        if dtype.kind != "f":
            values *= white(dtype)
            values.round(out=values)
        # The largest 64-bit integer rounds up as a float, and would wrap around.
        top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
        samples[..., channel] = values.clip(limits.min, top, out=values)
    return samples


def plain(array: Array) -> Array:
    """(H, W, C) in the machine's byte order, with bits as black and white."""
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
        raise ValueError(f"its samples are {array.dtype}; save them as integers or floats")
    if array.dtype.kind == "f" and (bad := array.size - np.isfinite(array).sum()):
        raise ValueError(f"{bad} of its samples are NaN or infinite; replace them")
    array = array * np.uint8(255) if array.dtype.kind == "b" else array
    return np.atleast_3d(array.astype(array.dtype.newbyteorder("="), copy=False))


def upright(samples: Array, orientation: object) -> Array:
    """Apply an EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    rows, columns = (-1 if orientation in turns else 1 for turns in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return samples[::rows, ::columns]
