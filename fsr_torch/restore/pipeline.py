"""From one frame or several to a larger picture: the steps that `upscale` and `fuse` share."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fsr_torch.closed_form.missing import filled
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.levels import levels
from fsr_torch.restore.background import Background, background_for
from fsr_torch.restore.blur.acquisition import Acquisition, acquisition
from fsr_torch.restore.blur.enlarged import Axis, earlier_grid, from_earlier_grid, to_earlier_grid
from fsr_torch.restore.blur.stated import judge_guess, narrow_kernel, stated_model
from fsr_torch.restore.frames.burst import Burst, Tracked, Verdict, prepare
from fsr_torch.restore.frames.pieces import Optics, cut, middle_window
from fsr_torch.restore.frames.refinement import measure_noise
from fsr_torch.restore.frames.tracks import Track
from fsr_torch.restore.luma import LUMA_NOISE, luma_of
from fsr_torch.restore.methods import noise_level, tune, with_rounding
from fsr_torch.restore.options import Options, whole_scales
from fsr_torch.restore.progress import with_bar
from fsr_torch.restore.sources import MosaicPicture, Picture, TrackedFrames, optics_of
from fsr_torch.restore.tiles import Source, by_tiles
from fsr_torch.support.tensors import no_autocast

_LEAST_NOISE = 5 * ROUNDING
"""Estimated motion leaves about this much, even in frames without noise."""
_NOISE_WINDOW = 96
"""Frames of a mosaic measure their noise on so many samples a side."""
_MOST_LOWERED, _MOST_RAISED = 2, 1.5
"""That changes one frame's estimate by at most these factors, since those samples may be dark, or move."""
_NEGLIGIBLE = 0.02
"""A frame with less than this share of the weightiest one's confidence is reported as not used."""


class Outcome(NamedTuple):
    x: Tensor
    reference: int
    verdicts: list[Verdict]
    defects: int
    """How many pixels of the sensor were left out."""


class Scene:
    """What one frame says of all: its levels, its blur and its noise. y is (B, C, …), without gaps."""

    def __init__(self, y: Tensor, options: Options) -> None:
        sensor = options.sensor
        picture = y if sensor is None else sensor.rough(y)
        self._levels = levels(picture)
        y, picture = self.stretch(y), self.stretch(picture)
        stated = (
            options.kernel,
            options.blur,
            options.align,
            options.padding,
            options.filter,
            options.estimator,
        )
        self.model, self.guess = stated_model(picture, options.scale, *stated)

        self.noise: Tensor | None = None
        """With rounding. None leaves it to the method."""
        if options.noise is not None:
            self.noise = with_rounding(
                y.new_full((), options.noise) / (1 if self._levels is None else self._levels[1])
            )
        elif sensor is not None:
            self.noise = sensor.noise(y)
        if sensor is not None and not sensor.fits(y):
            warnings.warn(
                f"the greens of this mosaic do not lie as in {sensor.op.pattern!r}, so its colours will be "
                "wrong; try the pattern with its rows swapped, or with its columns",
                stacklevel=5,
            )

        self.share: Tensor | None = None
        """With an estimated blur, how much of the way from interpolation to the solve to go."""
        if self.guess is not None:
            self.noise, self.share = judge_guess(self.guess, self.noise_of(y))

    def noise_of(self, y: Tensor) -> Tensor:
        return noise_level(y, self.model.op) if self.noise is None else self.noise

    def stretch(self, y: Tensor) -> Tensor:
        """To the 0–1 scale."""
        return y if self._levels is None else (y - self._levels[0].squeeze(0)) / self._levels[1].squeeze(0)

    def unstretch(self, x: Tensor) -> Tensor:
        return x if self._levels is None else x * self._levels[1] + self._levels[0] / self.model.gain


def restore_one(y: Tensor, confidence: Tensor | None, options: Options) -> Tensor:
    """Pictures, mosaics or volumes, (B, C, …), with a confidence of their shape."""
    if options.blur == "auto" and y.ndim == 4 and confidence is None and options.align == "centre":
        grids = [earlier_grid(one) for one in y.split(1)]
        if any(grids):
            return torch.cat(
                [_restore_enlarged(*pair, options) for pair in zip(y.split(1), grids, strict=True)]
            )
    return _restore_as_it_is(y, confidence, options)


def _restore_enlarged(y: Tensor, grid: list[Axis] | None, options: Options) -> Tensor:
    """From the grid that it was enlarged from, if it was."""
    if grid is None:
        return _restore_as_it_is(y, None, options)
    scales = whole_scales(options.scale, "; the blur cannot be estimated at a fractional scale")
    scale = math.ceil(max(own * axis.factor for own, axis in zip(scales, grid, strict=True)) - 0.01)
    x = _restore_as_it_is(to_earlier_grid(y, grid), None, replace(options, scale=scale))
    return from_earlier_grid(x, grid, scale, scales)


def _restore_as_it_is(y: Tensor, confidence: Tensor | None, options: Options) -> Tensor:
    y = _without_gaps(y, confidence, options)
    scene = Scene(y, options)
    y = scene.stretch(y)
    model = scene.model
    sensor = options.sensor
    if sensor is not None:
        source = MosaicPicture(y, confidence, model, sensor, options.align)
        return scene.unstretch(_solve(source, sensor.rough(y), model, scene.noise, options))

    solved, noise = as_solved(y, scene.noise, options)
    if solved is not y and confidence is not None:
        confidence = confidence.amin(1, keepdim=True)
    if (background := background_of(solved, confidence, model, options)) is not None:
        solved = solved - background.values
    x = _solve(Picture(solved, confidence, model), solved, model, noise, options, background)
    x = x if solved is y else x + model.interpolated(y - solved)
    return scene.unstretch(x if scene.share is None else torch.lerp(model.interpolated(y), x, scene.share))


def background_of(
    y: Tensor, confidence: Tensor | None, model: Acquisition, options: Options
) -> Background | None:
    """None unless y is light on a background, and has a stated blur or is to be taken for points."""
    if options.prior != "sparse" and model.filter:
        return None
    return background_for(y, None if confidence is None else confidence > 0, options.prior == "sparse")


def restore_several(
    frames: Tensor, confidence: Tensor | None, reference: int | None, options: Options
) -> Outcome:
    """(K, C, h, w) frames, with a confidence of their shape. No reference means the sharpest."""
    weights = frames.new_ones(()).expand_as(frames[:, 0]) if confidence is None else confidence.amin(1)
    with no_autocast(frames):
        burst = Burst(frames, weights, options.sensor)
        reference = burst.sharpest if reference is None else reference
        typical = burst.frame(burst.sharpest if burst.smears[reference] else reference).samples[None]
        scene = Scene(typical, options)
        noise = scene.noise_of(scene.stretch(typical)).clamp_min(_LEAST_NOISE)
        bar = partial(with_bar, unit="frame", shown=options.progress)
        tracked = burst.track(reference, scene.stretch, noise.item(), bar)

    if len(tracked.tracks) < 2:
        own = None if confidence is None else confidence[reference, None]
        with warnings.catch_warnings(action="ignore"):  # they have been given
            return Outcome(restore_one(frames[reference, None], own, options), reference, tracked.verdicts, 0)

    model = scene.model
    if scene.guess is not None and scene.share is not None:
        # Going part of the way from one frame's interpolation would keep its aliasing.
        kernel = narrow_kernel(scene.guess, scene.share, whole_scales(options.scale))
        model = acquisition(typical, options.scale, kernel, None, options.align, options.padding)
    tracks = list(tracked.tracks.values())
    y = tracks[0].frame.picture[None]
    solved, noise = as_solved(y, noise, options)
    tracks = tracks if solved is y else [_as_luma(track) for track in tracks]
    optics = optics_of(model, y, options.align)
    if options.sensor is not None and options.noise is None:
        noise = _noise_between_frames(tracks, optics, noise)
    source = TrackedFrames(tracks, optics, noise.item())
    x = _solve(source, solved, scene.model, noise, options)
    x = x if solved is y else x + model.interpolated(y - solved)
    return Outcome(
        scene.unstretch(x), reference, _final_verdicts(tracked, source), int(tracked.defects.sum())
    )


def _noise_between_frames(tracks: list[Track], optics: Optics, of_one: Tensor) -> Tensor:
    """One mosaic's estimate is misled by fine texture, so the middle of all frames corrects it."""
    with no_autocast(of_one), torch.no_grad():
        measured = measure_noise(cut(tracks, middle_window(tracks[0], _NOISE_WINDOW)), optics)
    return measured.clamp(of_one / _MOST_LOWERED, of_one * _MOST_RAISED).clamp_min(_LEAST_NOISE)


def _solve(
    source: Source,
    picture: Tensor,
    model: Acquisition,
    noise: Tensor | None,
    options: Options,
    background: Background | None = None,
) -> Tensor:
    """The method is tuned on that picture, which `model` has made."""
    restore = tune(options.prior, picture, model.op, noise, background)
    return by_tiles(restore, options.prior, source, options.tile, options.progress)


def _without_gaps(y: Tensor, confidence: Tensor | None, options: Options) -> Tensor:
    if confidence is None or options.sensor is None:
        return filled(y, confidence)
    return torch.stack(
        [prepare(one, weights[0], options.sensor).samples for one, weights in zip(y, confidence, strict=True)]
    )


def as_solved(y: Tensor, noise: Any, options: Options) -> tuple[Tensor, Any]:
    """y itself, or its luma; and the noise of that."""
    if not options.luma or y.shape[1] != 3:
        return y, noise
    return luma_of(y), None if noise is None else noise * LUMA_NOISE


def _as_luma(track: Track) -> Track:
    luma = luma_of(track.frame.samples[None])[0]
    return replace(track, frame=replace(track.frame, samples=luma, picture=luma))


def _final_verdicts(tracked: Tracked, source: TrackedFrames) -> list[Verdict]:
    verdicts = list(tracked.verdicts)
    for (index, track), total in zip(tracked.tracks.items(), source.totals, strict=True):
        if total < _NEGLIGIBLE * source.totals.max():
            verdicts[index] = Verdict.SMEARED if track.frame.smear else Verdict.UNFIT
    return verdicts
