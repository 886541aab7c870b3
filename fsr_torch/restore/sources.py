"""What a tile is solved from: one picture, one mosaic, or several frames of either."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch.core.geometry import centred, smooth_length, unit_grids
from fsr_torch.models.kernel_family import filter_kernel, trimmed
from fsr_torch.models.light.network import LightNet
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import grids, kernel_size, sharp_shape, wraps
from fsr_torch.operators.resize import ResizeWindow
from fsr_torch.restore.blur.acquisition import Acquisition, acquisition
from fsr_torch.restore.frames.pieces import Optics, cut
from fsr_torch.restore.frames.refinement import refine_window
from fsr_torch.restore.frames.sensor import Sensor
from fsr_torch.restore.frames.tracks import Track
from fsr_torch.restore.tiles import Source, Span, TileWindow, Windowed, kept_of

_BLUR_REACH = 6
"""Undoing a blur reaches this many of its widths, and as many samples."""
_LIGHT_REACH = 8
"""Under "light", the margin that any prior gets is enough for a PSF of this radius."""
_MIRRORED = 8
"""A mosaic is extended by this many samples before it wraps around."""
_MOST_FRAMES, _LEAST_TILE = 32, 256
"""With more frames than the first, tiles shrink, down to the second, so that they take no more memory."""


class PictureSource(Source):
    """The geometry of pictures or volumes like y, (B, C, …)."""

    def __init__(self, y: Tensor, model: Acquisition, prior: str | nn.Module) -> None:
        self._y = y
        self._model = model
        self.size, self.scales = y.shape[2:], model.scales
        self.default_tile = 1024 if y.ndim == 4 else 128
        self.is_whole = wraps(model.op)  # no piece of a picture that wraps around does so itself
        taps = kernel_size(model.op, y.ndim - 2) or (0,) * (y.ndim - 2)
        self.reaches = [math.ceil(_BLUR_REACH * (s + k)) for s, k in zip(self.scales, taps, strict=True)]
        if isinstance(prior, LightNet):  # which assumes nothing beyond a tile, so its border does not ring
            self.reaches = [max(k // 2 - _LIGHT_REACH, 0) for k in taps]

    def operator(self, tile: Sequence[Span]) -> Degradation:
        op = self._model.op
        is_all = all(span.samples == slice(0, n) for span, n in zip(tile, self.size, strict=True))
        if is_all or not self._model.filter or not any(scale % 1 for scale in self.scales):
            return op
        whole = grids(op, self._y, sharp_shape(op, self._y)[2:])
        return ResizeWindow(
            self._model.filter, [g.window(s.samples, s.pixels) for g, s in zip(whole, tile, strict=True)]
        )

    def kept(self, x: Tensor, tile: Sequence[Span]) -> Tensor:
        """The kept part of what that operator's solve gives."""
        margins, planes = self._model.margins, tile[0]
        if self._model.filter or not (scale := self.scales[0]) % 1:
            return kept_of(x, tile, margins)
        # The blur has made the next whole number of planes, and they are reduced.
        step, depth = math.ceil(scale), self.size[0]
        solved = slice(planes.samples.start * step, planes.samples.stop * step)
        x = kept_of(x, [planes._replace(pixels=solved, kept=solved), *tile[1:]], margins)
        along_z = centred(depth * step, round(depth * scale)).window(planes.kept, solved)
        return ResizeWindow("bicubic", [along_z, *unit_grids(x.shape[3:])])(x)


class MosaicPicture(Windowed):
    """Mosaics, (B, 1, h, w). Each tile is mirrored at its borders, and then has a closed form."""

    default_tile = 512

    def __init__(
        self, y: Tensor, confidence: Tensor | None, model: Acquisition, sensor: Sensor, align: str
    ) -> None:
        self._y = y
        self._confidence = confidence
        self._period = sensor.period
        self.size, self.scales = y.shape[2:], model.scales
        self.steps = sensor.period
        self.is_whole = wraps(model.op) and not any(
            n % p for n, p in zip(self.size, self._period, strict=True)
        )
        kernel = kernel_of(model, y)
        self._op: Any = sensor.op
        if kernel.shape[-2:].numel() > 1 or max(self.scales) > 1 or (kernel != 1).any():
            self._op = sensor.op @ acquisition(y, self.scales, kernel, None, align, "circular").op
        taps = kernel.shape[-2:]
        self.reaches = [_BLUR_REACH * round(s) + 2 * k for s, k in zip(self.scales, taps, strict=True)]
        self._extensions = [
            0 if self.is_whole else p * math.ceil((_MIRRORED + k / s) / p)
            for p, k, s in zip(self._period, taps, self.scales, strict=True)
        ]

    def window(self, tile: Sequence[Span]) -> TileWindow:
        y, confidence = self._y, self._confidence
        for dim, (span, period, before) in enumerate(
            zip(tile, self._period, self._extensions, strict=True), 2
        ):
            # All tiles get one size, since the first solve at each size is slow.
            periods = math.ceil((span.longest + 2 * before) / period)
            length = period * (periods if self.is_whole else smooth_length(periods, 7))
            index = _mirrored(
                torch.arange(length, device=y.device) + span.samples.start - before, y.shape[dim], period
            )
            y = y.index_select(dim, index)
            confidence = None if confidence is None else confidence.index_select(dim, index)
        margins = [round(before * scale) for before, scale in zip(self._extensions, self.scales, strict=True)]
        return TileWindow(y, self._op, _unless_full(confidence), margins)


class TrackedFrames(Windowed):
    """The first track is the reference's."""

    def __init__(self, tracks: Sequence[Track], optics: Optics, noise: float) -> None:
        self._tracks = tracks
        self._optics = optics
        self._noise = noise
        self.size = tracks[0].gate.shape
        self.scales = optics.scales
        self.default_tile = max(round(640 * min(_MOST_FRAMES / len(tracks), 1) ** 0.5), _LEAST_TILE)
        self.reaches = [
            _BLUR_REACH * s + k for s, k in zip(optics.scales, optics.kernel.shape[1:], strict=True)
        ]
        self.totals = torch.zeros(len(tracks), device="cpu")
        """The confidence that each frame has had in the tiles so far."""

    def window(self, tile: Sequence[Span]) -> TileWindow:
        window = [span.samples for span in tile]
        piece = refine_window(cut(self._tracks, window), self._optics, self._noise)
        if (reference := self._tracks[0].frame).smear:
            piece = piece.with_fallback(reference.weights[*window])
        self.totals += piece.confidence.sum((1, 2)).cpu()
        y, op = piece.without_repeats().problem(self._optics, worth=piece.worth())
        return TileWindow(y, op, None, self._optics.margins)


def optics_of(model: Acquisition, y: Tensor, align: str) -> Optics:
    kernel = kernel_of(model, y)
    return Optics(kernel.reshape(-1, *kernel.shape[-2:]), [round(s) for s in model.scales], align == "centre")


def kernel_of(model: Acquisition, like: Tensor) -> Tensor:
    """Its blur, or its filter as one, at whole scales."""
    scales = [round(scale) for scale in model.scales]
    kernel: Any = filter_kernel(model.filter, scales, like) if model.filter else model.op.kernel
    return trimmed(kernel.to(like.dtype))


def _mirrored(index: Tensor, n: int, period: int) -> Tensor:
    """For each index, the nearest one within n samples to its mirror image that has the same colour."""
    image = torch.where(index < 0, -index, (2 * (n - 1) - index).minimum(index)).clamp(0, n - 1)
    image = image + (index - image) % period
    return image - period * (image >= n)


def _unless_full(confidence: Tensor | None) -> Tensor | None:
    """A solve without one is faster."""
    return None if confidence is None or (confidence == 1).all() else confidence
