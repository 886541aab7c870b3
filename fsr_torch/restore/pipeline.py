"""From one frame or several to a larger picture: the steps that `upscale` and `fuse` share."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.closed_form.missing import filled
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.light.network import LightNet
from fsr_torch.restore.blur.acquisition import Acquisition, acquisition
from fsr_torch.restore.blur.enlarged import EnlargedAxis, earlier_grid, from_earlier_grid, to_earlier_grid
from fsr_torch.restore.blur.stated import narrow_kernel
from fsr_torch.restore.frames.burst import Burst, FrameVerdict, Tracked, prepare
from fsr_torch.restore.frames.pieces import Optics, cut, middle_window
from fsr_torch.restore.frames.refinement import measure_noise
from fsr_torch.restore.frames.tracks import Track
from fsr_torch.restore.jpeg import dequantized
from fsr_torch.restore.judged import Judged
from fsr_torch.restore.luma import as_solved, luma_of
from fsr_torch.restore.methods import tune
from fsr_torch.restore.options import Options, whole_scales
from fsr_torch.restore.progress import with_bar
from fsr_torch.restore.scene import Scene
from fsr_torch.restore.sources import MosaicPicture, TrackedFrames, optics_of
from fsr_torch.restore.tiles import Span, Windowed, by_tiles, kept_of, spans_of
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
    verdicts: list[FrameVerdict]
    defects: int
    """How many pixels of the sensor were left out."""


def restore_one(y: Tensor, confidence: Tensor | None, options: Options) -> Tensor:
    """Pictures, mosaics or volumes, (B, C, …), with a confidence of their shape."""
    y = _without_gaps(y, confidence, options)
    if options.jpeg is not None:
        decoded = y
        y, undone = dequantized(decoded, options.jpeg)
        options = replace(options, jpeg=None, decoded=decoded, undone=undone)
    if options.blur == "auto" and y.ndim == 4 and confidence is None and options.align == "centre":
        grids = [earlier_grid(one) for one in y.split(1)]
        if any(grids):
            return torch.cat(
                [_restore_enlarged(y[i, None], grid, options.of_sample(i)) for i, grid in enumerate(grids)]
            )
    return _restore_as_it_is(y, confidence, options)


def _restore_enlarged(y: Tensor, grid: list[EnlargedAxis] | None, options: Options) -> Tensor:
    """From the grid that it was enlarged from, if it was."""
    if grid is None:
        return _restore_as_it_is(y, None, options)
    scales = whole_scales(options.scale, "; the blur cannot be estimated at a fractional scale")
    scale = math.ceil(max(own * axis.factor for own, axis in zip(scales, grid, strict=True)) - 0.01)
    x = _restore_as_it_is(to_earlier_grid(y, grid), None, replace(options, scale=scale))
    return from_earlier_grid(x, grid, scale, scales)


def _restore_as_it_is(y: Tensor, confidence: Tensor | None, options: Options) -> Tensor:
    if (sensor := options.sensor) is None:
        return Judged(y, confidence, y.shape[2:], options).whole(y, confidence)
    scene = Scene(y, options)
    y = scene.stretch(y)
    source = MosaicPicture(y, confidence, scene.model, sensor, options.align)
    return scene.unstretch(_solve(source, sensor.rough(y), scene.model, scene.noise, options))


def restore_several(
    frames: Tensor, confidence: Tensor | None, reference: int | None, options: Options
) -> Outcome:
    """(K, C, h, w) frames, with a confidence of their shape. No reference means the sharpest."""
    if isinstance(options.prior, LightNet):
        raise ValueError("the light network takes one frame; use upscale, or other weights")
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
    solved, noise = as_solved(y, noise, options.luma)
    tracks = tracks if solved is y else [_as_luma(track) for track in tracks]
    optics = optics_of(model, y, options.align)
    if options.sensor is not None and options.noise is None:
        noise = _noise_between_frames(tracks, optics, noise)
    source = TrackedFrames(tracks, optics, noise.item())
    x = _solve(source, solved, scene.model, noise, options)
    x = x if solved is y else x + model.interpolated(y - solved)
    x = scene.unstretch(x)
    return Outcome(x, reference, _final_verdicts(tracked, source), int(tracked.defects.sum()))


def _noise_between_frames(tracks: list[Track], optics: Optics, of_one: Tensor) -> Tensor:
    """One mosaic's estimate is misled by fine texture, so the middle of all frames corrects it."""
    with no_autocast(of_one), torch.no_grad():
        measured = measure_noise(cut(tracks, middle_window(tracks[0], _NOISE_WINDOW)), optics)
    return measured.clamp(of_one / _MOST_LOWERED, of_one * _MOST_RAISED).clamp_min(_LEAST_NOISE)


def _solve(
    source: Windowed, picture: Tensor, model: Acquisition, noise: Tensor | None, options: Options
) -> Tensor:
    """The method is tuned on that picture, which `model` has made."""
    restore = tune(options.prior, picture, model.op, noise)

    def tile(spans: Sequence[Span]) -> Tensor:
        y, op, confidence, margins = source.window(spans)
        return kept_of(restore(y, op, confidence), spans, margins)

    return by_tiles(tile, spans_of(source, options.prior, options.tile), options.progress)


def _without_gaps(y: Tensor, confidence: Tensor | None, options: Options) -> Tensor:
    if confidence is None or options.sensor is None:
        return filled(y, confidence)
    return torch.stack(
        [prepare(one, weights[0], options.sensor).samples for one, weights in zip(y, confidence, strict=True)]
    )


def _as_luma(track: Track) -> Track:
    luma = luma_of(track.frame.samples[None])[0]
    return replace(track, frame=replace(track.frame, samples=luma, picture=luma))


def _final_verdicts(tracked: Tracked, source: TrackedFrames) -> list[FrameVerdict]:
    verdicts = list(tracked.verdicts)
    for (index, track), total in zip(tracked.tracks.items(), source.totals, strict=True):
        if total < _NEGLIGIBLE * source.totals.max():
            verdicts[index] = FrameVerdict.SMEARED if track.frame.smear else FrameVerdict.UNFIT
    return verdicts
