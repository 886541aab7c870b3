"""Where a file's samples lie in the world, and how that follows a change of scale."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

METRES = {
    "m": 1,
    "meter": 1,
    "cm": 1e-2,
    "mm": 1e-3,
    "um": 1e-6,
    "µm": 1e-6,
    "micron": 1e-6,
    "microns": 1e-6,
    "\\u00B5m": 1e-6,
    "nm": 1e-9,
    "inch": 0.0254,
}
PIXEL_SCALE, TIEPOINTS, TRANSFORMATION, GEO_KEYS = 33550, 33922, 34264, 34735
"""GeoTIFF's tags."""


@dataclass(frozen=True)
class Calibration:
    pixel: tuple[float, float] | None = None
    """A pixel's height and width, in `unit`."""
    depth: float | None = None
    """The distance between the pages of a volume, likewise."""
    unit: str | None = None
    geo: dict[int, Any] = field(default_factory=dict)
    """GeoTIFF's tags, by their codes."""
    affines: tuple[Any, ...] = ()
    """NIfTI's 4×4 maps from column, row and page to the world."""

    @property
    def dpi(self) -> tuple[float, float] | None:
        """Across and down."""
        if self.pixel is None or self.unit not in METRES:
            return None
        height, width = (size * METRES[self.unit] / METRES["inch"] for size in self.pixel)
        return 1 / width, 1 / height

    def turned(self, orientation: object) -> "Calibration":
        return replace(self, pixel=self.pixel[::-1]) if self.pixel and orientation in (5, 6, 7, 8) else self

    def scaled(self, scales: Sequence[float], corner: bool) -> "Calibration":
        """For that many new samples for each old one, along pages, rows and columns."""
        steps = 1 / np.array(scales[::-1], np.float64)
        # From a new sample's column, row and page to the old ones'.
        to_old = np.diag([*steps, 1.0])
        to_old[:3, 3] = 0 if corner else (steps - 1) / 2
        return Calibration(
            self.pixel and (self.pixel[0] / scales[1], self.pixel[1] / scales[2]),
            self.depth and self.depth / scales[0],
            self.unit,
            _georeferenced(self.geo, to_old),
            tuple(affine @ to_old for affine in self.affines),
        )


def from_dpi(dpi: Sequence[float] | None) -> Calibration:
    across, down = map(float, dpi or (0, 0))
    return (
        Calibration((1 / down, 1 / across), unit="inch")
        if 0 < across < np.inf and 0 < down < np.inf
        else Calibration()
    )


def _georeferenced(geo: dict[int, Any], to_old: Any) -> dict[int, Any]:
    keys, geo = np.reshape(geo.get(GEO_KEYS, ()), (-1, 4)).tolist(), dict(geo)
    # Raster coordinates count from a pixel's corner, unless the file says that its pixels are points.
    half = 0 if [1025, 0, 1, 2] in keys else 0.5
    steps = to_old.diagonal()[:2]
    origin = to_old[:2, 3] + half * (1 - steps)
    if TRANSFORMATION in geo:
        change = np.diag([*steps, 1.0, 1.0])
        change[:2, 3] = origin
        geo[TRANSFORMATION] = tuple((np.reshape(geo[TRANSFORMATION], (4, 4)) @ change).flat)
    if TIEPOINTS in geo:
        points = np.array(geo[TIEPOINTS], np.float64).reshape(-1, 6)
        if PIXEL_SCALE in geo and len(points) == 1:  # many readers expect it at the raster's origin
            points[0, 3:5] += (origin - points[0, :2]) * geo[PIXEL_SCALE][:2] * (1, -1)
            points[0, :2] = 0
        else:
            points[:, :2] = (points[:, :2] - origin) / steps
        geo[TIEPOINTS] = tuple(points.flat)
    if PIXEL_SCALE in geo:
        geo[PIXEL_SCALE] = (*(steps * geo[PIXEL_SCALE][:2]), *geo[PIXEL_SCALE][2:])
    return geo
