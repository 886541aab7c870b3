"""The names, coordinates and attributes of an `xarray.DataArray`."""

import base64
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fsr_torch.io.picture import Array

_NAMES = {
    "X": ("x", "lon", "longitude"),
    "Y": ("y", "lat", "latitude"),
    "Z": ("z", "depth"),
    "T": ("t", "time"),
    "C": ("c", "band", "channel"),
    "S": ("s", "rgb"),
}
_GDAL_ORDER = [2, 0, 1, 5, 3, 4]
"""Where each number of GDAL's `GeoTransform` stands in rasterio's `transform`."""


def letters_of(names: Sequence[object]) -> str:
    """The letter of each axis that has one of the usual names, and ? for any other."""
    letters = {name: letter for letter, usual in _NAMES.items() for name in usual}
    return "".join(letters.get(str(name).lower(), "?") for name in names)


def axes_of(array: Any) -> str:
    if "?" in (letters := letters_of(array.dims)):
        unknown = array.dims[letters.index("?")]
        raise ValueError(
            f"cannot tell what the dimension {unknown!r} is; name all of {array.dims}, as in axes='CYX'"
        )
    return letters


def nodata_of(attributes: Mapping[str, Any]) -> float | None:
    for mark in (attributes.get("_FillValue"), attributes.get("nodata")):
        if isinstance(mark, str) and mark.endswith("="):  # as xarray stores a float in Zarr 3
            return np.frombuffer(base64.b64decode(mark), "<f8").item()
        if mark is not None:
            return float(mark)
    return None


def relabelled(array: Any, data: Any, spatial: Sequence[int], corner: bool) -> Any:
    """`data` with the array's labels, on the finer grid of those axes."""
    steps = {array.dims[axis]: array.shape[axis] / data.shape[axis] for axis in spatial}
    *_, down, across = steps.values()
    coordinates = {}
    for name, coordinate in array.coords.items():
        values = coordinate.data
        for axis, dim in enumerate(coordinate.dims):
            if dim in steps and steps[dim] != 1 and values is not None:
                places = np.arange(data.shape[array.dims.index(dim)]) * steps[dim]
                values = _at(values, axis, places + (0 if corner else (steps[dim] - 1) / 2))
        if values is None:
            warnings.warn(
                f"the coordinate {name!r} cannot be interpolated, so the result lacks it", stacklevel=3
            )
        else:
            coordinates[name] = coordinate.dims, values, followed(coordinate.attrs, across, down, corner)
    attributes = followed(array.attrs, across, down, corner)
    result = type(array)(data, coordinates, array.dims, array.name, attributes)
    result.encoding = {
        key: array.encoding[key] for key in ("grid_mapping", "_FillValue") if key in array.encoding
    }
    return result


def _at(values: Any, axis: int, places: Array) -> Any:
    """Linear between the samples and beyond them. None if that has no meaning."""
    if values.dtype.kind not in "iuf" or values.shape[axis] < 2:
        return None
    before = np.floor(places).astype(int).clip(0, values.shape[axis] - 2)
    share = (places - before).reshape(-1, *[1] * (values.ndim - 1 - axis))
    first, second = (np.take(values, at, axis).astype(np.float64) for at in (before, before + 1))
    return first + share * (second - first)


def followed(attributes: Mapping[str, Any], across: float, down: float, corner: bool) -> dict[str, Any]:
    """With the georeferencing of rasterio and GDAL for pixels of that size, in old pixels."""
    origin = [(1 - step) / 2 if corner else 0 for step in (across, down)]
    change = np.array([[across, 0, origin[0]], [0, down, origin[1]], [0, 0, 1]])

    def moved(affine: Any) -> list[float]:
        return (np.reshape(affine, (2, 3)) @ change).ravel().tolist()

    result = dict(attributes)
    if (transform := attributes.get("transform")) is not None:
        numbers = moved(tuple(transform)[:6])
        result["transform"] = (
            type(transform)(*numbers) if hasattr(transform, "to_gdal") else (*numbers, *transform[6:])
        )
    if "GeoTransform" in attributes:
        affine = np.array(attributes["GeoTransform"].split(), np.float64)[np.argsort(_GDAL_ORDER)]
        result["GeoTransform"] = " ".join(repr(moved(affine)[i]) for i in _GDAL_ORDER)
    if np.shape(attributes.get("res", ())) == (2,):
        result["res"] = attributes["res"][0] * across, attributes["res"][1] * down
    return result
