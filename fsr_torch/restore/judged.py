"""Restore single tiles of a picture that is never whole in memory, with settings from a sample of it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.operators.interface import interpolate
from fsr_torch.restore.background import fit_background
from fsr_torch.restore.methods import tune
from fsr_torch.restore.options import Options
from fsr_torch.restore.pipeline import Scene, as_solved, background_of
from fsr_torch.restore.sources import Picture
from fsr_torch.restore.tiles import Span, kept_of, spans_of
from fsr_torch.support.tensors import Size, stand_in


class Judged:
    """The levels, blur, noise and μ of a picture of that `size`. The sample is (1, C, …), without gaps."""

    def __init__(self, sample: Tensor, confidence: Tensor | None, size: Size, options: Options) -> None:
        options.check(sample)
        self._options = options
        self._size = size
        self._scene = scene = Scene(sample, options)
        y = scene.stretch(sample)
        solved, noise = as_solved(y, scene.noise, options)
        background = background_of(solved, _as_that_of(confidence, solved), scene.model, options)
        self._has_background = background is not None
        solved = solved if background is None else solved - background.values
        self._restore = tune(options.prior, solved, scene.model.op, noise, background)
        self.reach = math.prod(self._source(sample).reaches)
        """How far its blur reaches. Bands that share their tiles take those of the one with the largest."""

    def spans(self) -> list[list[Span]]:
        """The tiles on each axis: those that `upscale` would take."""
        return spans_of(self._source(torch.empty(0)), self._options.prior, self._options.tile)

    def tile(self, y: Tensor, confidence: Tensor | None, spans: Sequence[Span]) -> Tensor:
        """The kept part of one tile's result. y holds the samples that the tile reads, without gaps."""
        scene = self._scene
        _, op, _, margins = self._source(y).window(spans)
        y = scene.stretch(y)
        solved, _ = as_solved(y, None, self._options)
        confidence = _as_that_of(confidence, solved)
        if self._has_background:  # which is smooth, so each tile can fit its own part
            solved = solved - fit_background(solved, None if confidence is None else confidence > 0).values
        x = self._restore(solved, op, confidence)
        if solved is not y:
            x = x + interpolate(op, y - solved) / scene.model.gain
        if scene.share is not None:
            x = torch.lerp(interpolate(op, y) / scene.model.gain, x, scene.share)
        return scene.unstretch(kept_of(x, spans, margins))

    def _source(self, like: Tensor) -> Picture:
        """The whole picture's geometry, without its samples."""
        return Picture(stand_in((1, 1, *self._size), like), None, self._scene.model)


def _as_that_of(confidence: Tensor | None, solved: Tensor) -> Tensor | None:
    """Luma is known only where every colour is."""
    if confidence is None or confidence.shape == solved.shape:
        return confidence
    return confidence.amin(1, keepdim=True)
