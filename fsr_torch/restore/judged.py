"""Judge a picture once, and restore it tile by tile.

The judgement may come from the picture itself, from windows of one that is never whole in memory, or from
some frames of an animation.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fsr_torch.models.light.network import LightNet
from fsr_torch.models.own_format import shipped_helper
from fsr_torch.operators.interface import interpolate, kernel_size
from fsr_torch.restore.blur.lights import suits_light
from fsr_torch.restore.bounds import local_bounds
from fsr_torch.restore.bracketing import longer_exposure
from fsr_torch.restore.inspection import inspect, warn_of_doubt
from fsr_torch.restore.luma import as_solved, luma_of
from fsr_torch.restore.methods import tune
from fsr_torch.restore.options import Options
from fsr_torch.restore.scene import Scene
from fsr_torch.restore.sources import PictureSource
from fsr_torch.restore.tiles import Span, by_tiles, nearest_samples, spans_of
from fsr_torch.support.tensors import Size, stand_in

_EXPOSURES = 3
"""The most that a picture is restored at."""
_GAIN = 4
"""A line may be this many times stronger than y shows it, for each pixel that it is spread over."""
_FAINT = 1e-3
_SCATTERED = 0.02
"""Gaps are scattered if that share of the samples lie at the edge of one."""
_SPILL = 1
"""The samples around an extreme one that the picture's own exposure serves, beyond its blur's reach."""


class Judged:
    """The levels, blur, noise and μ of pictures of that `size`. The sample is (B, C, …), without gaps."""

    def __init__(
        self,
        sample: Tensor,
        confidence: Tensor | None,
        size: Size,
        options: Options,
        exposures: int = _EXPOSURES,
    ) -> None:
        self._size = size
        self._scene = scene = Scene(sample, options)
        y = scene.stretch(sample)
        # A kernel that sums to 0 keeps neither light nor levels.
        keeps_light = bool(torch.as_tensor(scene.model.gain).gt(_FAINT).all())
        has_psf = keeps_light and not scene.model.filter
        if options.may_choose and has_psf and suits_light(y, scene.model.op):
            options = replace(options, prior=shipped_helper("light", LightNet, y.dtype, y.device))
        self._options = options
        self.is_light = isinstance(options.prior, LightNet)
        takes_lights = self.is_light or options.prior == "sparse"
        self.keeps_counts = takes_lights or (y.ndim == 5 and has_psf)
        """Whether the result is a measurement, whose peaks may pass the white of y's type by far."""
        options.report(self)
        # The methods for lights estimate their own noise.
        self._noise = y.new_zeros(()) if takes_lights else scene.noise_of(y)
        self._share, self._fit = scene.share, None
        is_estimated_later = isinstance(options.prior, str) or takes_lights or options.luma
        noise = scene.noise if is_estimated_later else self._noise

        is_picture = y.ndim == 4 and not takes_lights
        if options.needs_inspection and is_picture and not _has_scattered_gaps(confidence):
            verdict = inspect(y, self._noise, options.decoded)
            noise = verdict.noise if scene.noise is None else noise
            self._fit = verdict.share
            is_enlarged = max(scene.model.scales) > 1
            self._share = self._fit if is_enlarged and (self._fit < 1).any() else None
            if is_enlarged and verdict.is_doubtful:
                warn_of_doubt(scene.span)

        solved, noise = as_solved(y, noise, options.luma)
        self._restore = tune(options.prior, solved, scene.model.op, noise)

        self._has_levels = keeps_light and not takes_lights  # whose methods do not ring
        may_be_dwarfed = exposures > 1 and self._has_levels and options.decoded is None
        self._exposure = longer_exposure(sample) if may_be_dwarfed else None
        if self._exposure is not None:
            known = None if options.noise is None else options.noise / self._exposure.span
            with warnings.catch_warnings(action="ignore"):  # they have been given, or come of the clipping
                longer = replace(options, noise=known, may_choose=False)
                self._longer = Judged(self._exposure.of(sample), confidence, size, longer, exposures - 1)
        self.reach = math.prod(self._source(sample).reaches)
        """How far its blur reaches. Bands that share their tiles take those of the one with the largest."""

    def spans(self) -> list[list[Span]]:
        """The tiles on each axis."""
        return spans_of(self._source(torch.empty(0)), self._options.prior, self._options.tile)

    def whole(self, y: Tensor, confidence: Tensor | None) -> Tensor:
        """The result for a picture that is in memory."""

        def tile(spans: Sequence[Span]) -> Tensor:
            at: Any = (..., *(span.samples for span in spans))
            own = None if confidence is None or (confidence[at] == 1).all() else confidence[at]
            return self.tile(y[at].contiguous(), own, spans)

        return by_tiles(tile, self.spans(), self._options.progress)

    def tile(self, y: Tensor, confidence: Tensor | None, spans: Sequence[Span]) -> Tensor:
        """The kept part of one tile's result. y holds the samples that the tile reads, without gaps."""
        stretched = self._scene.stretch(y)
        x = self._solved(stretched, confidence, spans)
        if self._has_levels:
            x = self._bounded(x, stretched, confidence, spans)
        x = self._scene.unstretch(x)
        if self._exposure is None:
            return x
        serves = self.nearest(self._exposure.serves(y, _SPILL + self._blur_reach), spans)
        longer = self._longer.tile(self._exposure.of(y), confidence, spans)
        gain = self._scene.model.gain
        return torch.where(serves, self._exposure.undone(longer * gain) / gain, x)

    def nearest(self, values: Tensor, spans: Sequence[Span]) -> Tensor:
        """For each pixel of a tile's kept part, the value at the nearest of the samples that it reads."""
        corner = self._options.align == "corner"
        for axis in reversed(range(len(spans))):  # the last is the slowest, so it goes while they are few
            span, samples = spans[axis], self._size[axis]
            scale = round(samples * self._scene.model.scales[axis]) / samples
            sources = nearest_samples(span.kept, scale, corner) - span.samples.start
            sources = sources.clamp(0, values.shape[2 + axis] - 1)
            values = values.index_select(2 + axis, sources.to(values.device))
        return values

    def _solved(self, y: Tensor, confidence: Tensor | None, spans: Sequence[Span]) -> Tensor:
        model = self._scene.model
        source = self._source(y)
        op = source.operator(spans)
        solved, _ = as_solved(y, None, self._options.luma)
        x = self._restore(solved, op, _as_that_of(confidence, solved))
        if solved is not y:
            x = x + interpolate(op, y - solved) / model.gain
        if self._share is not None:
            x = torch.lerp(interpolate(op, y) / model.gain, x.to(y.dtype), self._share)
        return source.kept(x, spans)

    def _bounded(self, x: Tensor, y: Tensor, confidence: Tensor | None, spans: Sequence[Span]) -> Tensor:
        """A picture that does not fit the model gains no colours beyond those nearby."""
        if self._options.luma and x.shape[1] == 3:  # the colour stays as it was interpolated
            luma = luma_of(y)
            return x + self._bounded(luma_of(x), luma, _as_that_of(confidence, luma), spans) - luma_of(x)
        model = self._scene.model
        spread = max(model.scales) * (1 + self._blur_reach)
        gain = _GAIN * spread * (1 if self._fit is None else self._fit)
        least, most = local_bounds(y / model.gain, confidence, self._noise, self._blur_reach, gain)
        return x.to(y.dtype).clamp(self.nearest(least, spans), self.nearest(most, spans))

    @property
    def _blur_reach(self) -> int:
        """In samples. It is 0 for a reduction's filter."""
        model = self._scene.model
        taps = kernel_size(model.op, len(model.scales)) or (0,)
        return max(math.ceil(n // 2 / scale) for n, scale in zip(taps, model.scales, strict=False))

    def _source(self, like: Tensor) -> PictureSource:
        """The whole picture's geometry, without its samples."""
        return PictureSource(stand_in((1, 1, *self._size), like), self._scene.model, self._options.prior)


def _has_scattered_gaps(confidence: Tensor | None) -> bool:
    """Once they are filled in, they would pass for the picture's own flaws."""
    if confidence is None or confidence.shape[-1] < 2:
        return False
    return (confidence > 0).float().diff().abs().mean().item() > _SCATTERED


def _as_that_of(confidence: Tensor | None, solved: Tensor) -> Tensor | None:
    """Luma is known only where every colour is."""
    if confidence is None or confidence.shape == solved.shape:
        return confidence
    return confidence.amin(1, keepdim=True)
