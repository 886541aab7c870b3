"""OME-Zarr 0.4 and 0.5, and plain Zarr arrays. Of a pyramid, only the finest level is read and written."""

import copy
import math
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from fsr_torch.io.axes import check_axes, split_pages
from fsr_torch.io.calibration import Calibration
from fsr_torch.io.inventory import Inventory
from fsr_torch.io.picture import Array, Picture
from fsr_torch.io.units import quantity

NGFF = "OME-Zarr"
"""The key of a page's notes that holds the input's attributes."""
ORDER = "TCZYX"
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_UNITS = {"nanometer": "nm", "micrometer": "µm", "millimeter": "mm", "centimeter": "cm", "meter": "m"}
_UNITS |= {
    "angstrom": "Å",
    "kilometer": "km",
    "millisecond": "ms",
    "second": "s",
    "minute": "min",
    "hour": "h",
}


class ZarrWindows:
    """The store's array as (*stack, H, W, samples). `page` describes each of its pages."""

    def __init__(self, path: Path, axes: str | None) -> None:
        try:
            node = zarr.open(path.resolve(), mode="r")
            attributes = node.attrs.asdict()
            image = None if isinstance(node, zarr.Array) else _ome(attributes)["multiscales"][0]
            self._array: Any = node if image is None else node[image["datasets"][0]["path"]]
        except (KeyError, IndexError, TypeError, ValueError, FileNotFoundError) as error:
            raise ValueError(
                f"it holds no Zarr array or OME-Zarr image ({error!r:.100}); give the image's own folder"
            ) from None
        named = "YX" if image is None else "".join(_letter(axis) for axis in image.get("axes", ORDER))
        self._axes = check_axes(axes or named, self._array.shape)
        planes, stack = split_pages(np.broadcast_to(self._array.dtype.type(0), self._array.shape), self._axes)
        self.shape = *stack.values(), *planes.shape[1:]

        inventory = Inventory()
        if image is not None:
            levels = {level["path"] for level in image["datasets"]}
            inventory.add_named("further groups", (name for name in node if name not in levels))
        inventory.add_named("attributes", attributes.keys() - {"multiscales", "ome"}, kept_by=NGFF)
        self.page = Picture(
            planes[0],
            bands="S" not in self._axes and planes.shape[3] > 1,
            stack=stack,
            calibration=Calibration() if image is None else _calibration(image, self._axes),
            notes={NGFF: (attributes, self._array.metadata.zarr_format, image is not None and axes is None)},
            inventory=inventory,
        )

    def __getitem__(self, window: tuple[slice, ...]) -> Array:
        inner = "YX" + next((axis for axis in "SC" if axis in self._axes and axis not in self.page.stack), "")
        names = [*self.page.stack, *inner]
        at = tuple(window[names.index(axis)] for axis in self._axes)
        try:
            samples = self._array[at]
        except MemoryError:
            raise
        except Exception as error:  # each codec has its own
            raise ValueError(
                f"its chunk {self._damaged(at)} is damaged ({error!s:.100}); copy it again"
            ) from None
        samples = samples.transpose([self._axes.index(axis) for axis in names])
        return samples if len(inner) == 3 else samples[..., None]

    def _damaged(self, window: Sequence[slice]) -> str:
        array = self._array
        sides = array.shards or array.chunks
        bounds = (at.indices(n) for at, n in zip(window, array.shape, strict=True))
        for index in product(
            *(range(a // side, math.ceil(b / side)) for (a, b, _), side in zip(bounds, sides, strict=True))
        ):
            try:
                array[tuple(slice(i * side, (i + 1) * side) for i, side in zip(index, sides, strict=True))]
            except Exception:
                return f"{array.path}/{array.metadata.encode_chunk_key(index)}".lstrip("/")
        return "at an unknown place"


def zarr_format_of(page: Picture) -> Any:
    """The input's own, or else 3, which OME-Zarr 0.5 uses."""
    return page.notes[NGFF][1] if NGFF in page.notes else 3


def attributes_of(page: Picture, axes: str) -> dict[str, Any]:
    """Those of an image with these axes and one level, "0". The page's calibration has been scaled."""
    attributes, _, is_ome = copy.deepcopy(page.notes.get(NGFF, ({}, 3, False)))
    image = _ome(attributes)["multiscales"][0] if is_ome else _new_image(page, axes)
    scale, translation = _transformations(image["datasets"][0], len(axes))
    if is_ome:
        to_old = page.calibration.to_stored
        for i, axis in enumerate("XYZ"):
            if axis in axes:
                translation[axes.index(axis)] += to_old[i, 3] * scale[axes.index(axis)]
                scale[axes.index(axis)] *= to_old[i, i]
    moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": translation}]
    image["datasets"] = [{"path": "0", "coordinateTransformations": moves}]
    for name in ("type", "metadata"):  # which tell how the pyramid was made
        image.pop(name, None)
    if zarr_format_of(page) == 2:
        return attributes | {"multiscales": [image | {"version": "0.4"}]}
    return attributes | {"ome": attributes.get("ome", {}) | {"version": "0.5", "multiscales": [image]}}


def _new_image(page: Picture, axes: str) -> dict[str, Any]:
    where, words = page.calibration, {symbol: word for word, symbol in _UNITS.items()}
    steps = {"T": where.interval, "Z": where.depth, "Y": where.height, "X": where.width}
    described, scale, translation = [], [], []
    for axis in axes:
        step = steps.get(axis)
        if step is not None and step.unit not in words and (metres := step.to("m")):
            step = quantity(metres, "m")
        unit = {"unit": words[step.unit]} if step is not None and step.unit in words else {}
        described.append({"name": axis.lower(), "type": _TYPES[axis], **unit})
        i = "XYZ".find(axis)
        old = 1 if i < 0 else where.to_stored[i, i]
        scale.append(old if step is None else step.value)
        translation.append(0 if i < 0 else where.to_stored[i, 3] * scale[-1] / old)
    moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": translation}]
    return {"axes": described, "datasets": [{"coordinateTransformations": moves}]}


def _ome(attributes: dict[str, Any]) -> Any:
    return attributes.get("ome", attributes)


def _letter(axis: Any) -> str:
    if isinstance(axis, str):
        return axis.upper()
    return {"time": "T", "channel": "C"}.get(axis.get("type"), axis["name"].upper())


def _transformations(holder: dict[str, Any], count: int) -> tuple[list[float], list[float]]:
    found = {move["type"]: move.get(move["type"]) for move in holder.get("coordinateTransformations", ())}
    return list(map(float, found.get("scale") or [1] * count)), list(
        map(float, found.get("translation") or [0] * count)
    )


def _calibration(image: dict[str, Any], axes: str) -> Calibration:
    own, shared = (_transformations(holder, len(axes))[0] for holder in (image["datasets"][0], image))
    units = [axis.get("unit") if isinstance(axis, dict) else None for axis in image.get("axes", axes)]
    steps = {
        axis: quantity(a * b, _UNITS[unit])
        for axis, a, b, unit in zip(axes, own, shared, units, strict=True)
        if unit in _UNITS
    }
    return Calibration(steps.get("X"), steps.get("Y"), steps.get("Z"), steps.get("T"))
