"""Where a file's samples lie in the world, and how that follows a change of scale."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fsr_torch.io.units import Quantity, quantity

PIXEL_SCALE, TIEPOINTS, TRANSFORMATION, GEO_KEYS = 33550, 33922, 34264, 34735
"""GeoTIFF's tags."""
_PIXEL_IS_POINT = [1025, 0, 1, 2]
"""The entry among GeoTIFF's keys that says so."""
_PRINT_UNITS, _FINEST_PRINT = ("in", "cm", "m"), 1e-5
"""The units of a picture's resolution, and the metres below which it is a microscope's all the same."""


@dataclass(frozen=True)
class Calibration:
    width: Quantity | None = None
    """Of a pixel."""
    height: Quantity | None = None
    depth: Quantity | None = None
    """The distance between the pages of a volume."""
    interval: Quantity | None = None
    """The time between frames."""
    geo: dict[int, Any] = field(default_factory=dict)
    """GeoTIFF's tags, by their codes."""
    affines: tuple[Any, ...] = ()
    """NIfTI's 4×4 maps from column, row and page to the world."""
    to_stored: Any = field(default_factory=lambda: np.eye(4), compare=False)
    """The 4×4 map from a sample's column, row and page to those of the file that was read."""
    origin: dict[str, Quantity] = field(default_factory=dict)
    """Where the middle of the first sample lies on the axes X, Y, Z and T, as far as that is known."""

    @property
    def steps(self) -> dict[str, Quantity | None]:
        return dict(zip("XYZT", (*self.sizes, self.interval), strict=True))

    def step_in(self, axis: str, unit: str | None) -> float:
        """The step along an axis in that unit. It is 0 if it is unknown or does not convert."""
        step = self.steps[axis]
        return 0 if step is None else step.value if step.unit == unit else step.to(unit or "") or 0

    @property
    def sizes(self) -> tuple[Quantity | None, ...]:
        return self.width, self.height, self.depth

    @property
    def measured(self) -> list[float | None]:
        """The `sizes` in metres, unless they only say how large to print a picture."""
        metres = [size.to("m") if size else None for size in self.sizes]
        is_for_print = self.width and self.width.unit in _PRINT_UNITS and (metres[0] or 0) > _FINEST_PRINT
        return [None] * 3 if is_for_print else metres

    @property
    def dpi(self) -> tuple[float, float] | None:
        """Across and down."""
        width, height = (size.to("in") if size else None for size in (self.width, self.height))
        return (1 / width, 1 / height) if width and height else None

    def turned(self, orientation: object) -> "Calibration":
        return replace(self, width=self.height, height=self.width) if orientation in (5, 6, 7, 8) else self

    def scaled(self, scales: Sequence[float], corner: bool) -> "Calibration":
        """For that many new samples for each old one, along pages, rows and columns."""
        steps = 1 / np.array(scales[::-1], np.float64)
        # From a new sample's column, row and page to the old ones'.
        to_old = np.diag([*steps, 1.0])
        to_old[:3, 3] = 0 if corner else (steps - 1) / 2
        width, height, depth = (
            Quantity(size.value / scale, size.unit) if size else None
            for size, scale in zip(self.sizes, scales[::-1], strict=True)
        )
        shifts = dict(zip("XYZT", [*to_old[:3, 3].tolist(), 0], strict=True))
        origin = {
            axis: Quantity(value + shifts[axis] * self.step_in(axis, unit), unit)
            for axis, (value, unit) in self.origin.items()
        }
        return Calibration(
            width,
            height,
            depth,
            self.interval,
            georeferenced(self.geo, to_old),
            tuple(affine @ to_old for affine in self.affines),
            self.to_stored @ to_old,
            origin,
        )


def from_density(across: float, down: float, unit: str | None) -> Calibration:
    """From the pixels in a unit of length. Without a unit, that gives their shape alone."""
    if not (across > 0 and down > 0) or (unit is None and across == down):
        return Calibration()
    return Calibration(quantity(1 / float(across), unit), quantity(1 / float(down), unit))


def georeferenced(geo: dict[int, Any], to_old: Any) -> dict[int, Any]:
    """GeoTIFF's tags for a new grid."""
    geo = dict(geo)
    numbers = list(geo.get(GEO_KEYS, ()))
    keys = [numbers[i : i + 4] for i in range(0, len(numbers), 4)]
    # Raster coordinates count from a pixel's corner, unless the file says that its pixels are points.
    half = 0 if _PIXEL_IS_POINT in keys else 0.5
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
