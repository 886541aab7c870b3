"""A 2D blur's products and its circular solve, as launches of the kernels in taps.py and spectra.py."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.geometry import Axes, Axis, canvas
from fsr_torch.core.products.blur import BoundSolve, ClosedForm, LiveBlur, Pairs
from fsr_torch.core.triton import spectra, taps
from fsr_torch.core.triton.borders import can_reach, fold
from fsr_torch.core.triton.launching import COLUMNS, ROWS, launch, new_like, numbers, picture, tiling
from fsr_torch.native.library import check_shape
from fsr_torch.support.tensors import Size, cast, fit

_MOST_DIRECT = 300
"""Past this many multiplications for each sample of x, a blur is left to torch's FFTs, as on the CPU."""
_MOST_PHASES = 4
_BAND = 8
"""The rows of w that one program of the gradient sums."""


class LaunchPlan(NamedTuple):
    """All that a blur's launches need of its axes."""

    axes: Axes
    high: Size
    low: Size
    padding: str
    phases: int
    is_periodic: bool
    geometry: Size


@lru_cache(maxsize=256)
def plan_for(axes: Axes, flip: bool) -> LaunchPlan | None:
    """None for a blur that is not served here. `flip` says that its taps are a kernel, not a stencil."""
    if len(axes) != 2 or math.prod([axis.taps / axis.scale for axis in axes]) > _MOST_DIRECT:
        return None
    if not all(can_reach(axis.start, axis.start + axis.span, axis.size) for axis in axes):
        return None
    if not all(axis.start < axis.outputs * axis.scale for axis in axes):
        return None
    rows, columns = axes
    return LaunchPlan(
        axes,
        high=(rows.size, columns.size),
        low=(rows.outputs, columns.outputs),
        padding="zeros" if rows.padding == "valid" else rows.padding,
        phases=min(1 << (columns.scale - 1).bit_length(), _MOST_PHASES),
        is_periodic=rows.periodic and columns.periodic,
        geometry=geometry_of(axes, flip),
    )


@lru_cache(maxsize=256)
def geometry_of(axes: Axes, flip: bool) -> Size:
    """As taps.py reads it."""
    fields = "size", "outputs", "scale", "start", "taps"
    return numbers(*[getattr(axis, field) for field in fields for axis in axes], flip)


class TritonBlur(LiveBlur):
    """The results are float32. They have their input's layout, but a residual is contiguous for the FFT."""

    def __init__(self, taps: Tensor, plan: LaunchPlan, flip: bool) -> None:
        self._taps = taps
        self._plan = plan
        self._flip = flip

    def apply(self, x: Tensor) -> Tensor:
        return self._blur(x, 1.0, None, new_like(x, self._plan.low))

    def residual(self, y: Tensor | None, x: Tensor) -> Tensor:
        return self._blur(x, -1.0, y, x.new_empty((*x.shape[:2], *self._plan.low), dtype=torch.float32))

    def adjoint(self, w: Tensor) -> Tensor:
        return self.add_adjoint(None, w)

    def add_adjoint(self, x: Tensor | None, w: Tensor) -> Tensor:
        plan = self._plan
        out = new_like(w if x is None else x, plan.high)
        self._check(w, out if x is None else x)
        if plan.is_periodic or plan.padding == "zeros":
            return self._spread(w, plan.geometry, plan.padding, x, out)
        # The other paddings read some pixels from several positions, which are summed afterwards.
        axes = tuple(map(_with_margins, plan.axes))
        extended = out.new_empty((*w.shape[:2], *[axis.size for axis in axes]))
        self._spread(w, geometry_of(axes, self._flip), "zeros", None, extended)
        return fold(extended, tuple([min(axis.start, 0) for axis in plan.axes]), plan.padding, x, out)

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        return self.gradient_of_sum([(w, x)])

    def gradient_of_sum(self, pairs: Pairs) -> Tensor:
        plan, (*lead, high, wide) = self._plan, self._taps.shape
        for w, x in pairs:
            self._check(w, x)
        planes, bands = w.shape[:2], -(-plan.low[0] // _BAND)
        sums = w.new_empty((*planes, bands, high, wide), dtype=torch.float32)
        programs, tiles = tiling((*planes, bands * -(-high // ROWS), wide), 1, plan.phases)
        ws, xs = [tuple(map(picture, pictures)) for pictures in zip(*pairs, strict=True)]
        tile = ROWS, COLUMNS // plan.phases, plan.phases, _BAND
        launch(
            taps.gradient,
            programs,
            picture(sums.flatten(2, 3)),
            ws,
            xs,
            tiles,
            plan.geometry,
            plan.padding,
            *tile,
        )
        return cast(sums.sum_to_size(*lead, 1, high, wide).view(self._taps.shape), self._taps.dtype)

    def circulant_gram(self, w: Tensor, mu: Tensor | float, divide: bool) -> Tensor:
        plan = self._plan
        axes = plan.axes if plan.is_periodic else canvas(plan.axes)
        size = axes[0].outputs, axes[1].outputs
        spectrum = torch.fft.rfft2(w, size).contiguous()
        programs, tiles = tiling(spectrum.shape)
        pairs = picture(torch.view_as_real(spectrum).flatten(3))
        mus = (picture(mu), 0.0) if isinstance(mu, Tensor) else (None, mu)
        geometry = geometry_of(axes, self._flip)
        launch(
            spectra.gram, programs, pairs, picture(self._taps), *mus, tiles, geometry, divide, ROWS, COLUMNS
        )
        return fit(torch.fft.irfft2(spectrum, size, norm="forward"), w.shape[2:])

    def closed_form(self) -> ClosedForm | None:
        return self._solve if self._plan.is_periodic else None

    def bound_solve(self, prior: Tensor) -> BoundSolve | None:
        return self._solve_for_x if self._plan.is_periodic else None

    def _solve(
        self, y: Tensor | None, prior: Tensor, mu: Tensor | float, need_w: bool
    ) -> tuple[Tensor, Tensor]:
        w = self.circulant_gram(self.residual(y, prior), mu, divide=True)
        return self.add_adjoint(prior, w), w

    def _solve_for_x(self, y: Tensor, prior: Tensor, mu: float) -> Tensor:
        """In the dtype that y and the prior promote to, which saves half precision a pass."""
        w = self.circulant_gram(self.residual(y, prior), mu, divide=True)
        out = new_like(prior, self._plan.high, torch.promote_types(y.dtype, prior.dtype))
        return self._spread(w, self._plan.geometry, "circular", prior, out)

    def _blur(self, x: Tensor, sign: float, y: Tensor | None, out: Tensor) -> Tensor:
        plan = self._plan
        self._check(out if y is None else y, x)
        columns = COLUMNS // plan.phases
        programs, tiles = tiling(out.shape, ROWS, columns)
        pictures = picture(x), picture(self._taps), None if y is None else picture(y), picture(out)
        launch(
            taps.blur,
            programs,
            *pictures,
            tiles,
            plan.geometry,
            sign,
            plan.padding,
            ROWS,
            columns,
            plan.phases,
        )
        return out

    def _spread(self, w: Tensor, geometry: Size, padding: str, x: Tensor | None, out: Tensor) -> Tensor:
        batch, channels, height, width = out.shape
        scale = self._plan.axes[0].scale
        programs, tiles = tiling((batch, channels, -(-height // (ROWS * scale)) * scale, width), 1)
        pictures = picture(w), picture(self._taps), None if x is None else picture(x), picture(out)
        launch(taps.adjoint, programs, *pictures, tiles, geometry, padding, ROWS, COLUMNS)
        return out

    def _check(self, w: Tensor, x: Tensor) -> None:
        """The kernels trust the shapes."""
        check_shape(w, (*x.shape[:2], *self._plan.low))
        check_shape(x, (*x.shape[:2], *self._plan.high))


def _with_margins(axis: Axis) -> Axis:
    """The same blur on an axis that also holds the positions beyond the border which it reads."""
    first = min(axis.start, 0)
    return axis._replace(size=max(axis.start + axis.span, axis.size) - first, start=axis.start - first)
