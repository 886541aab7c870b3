"""From an array's samples to those of its result, one block at a time."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fsr_torch.closed_form.missing import filled
from fsr_torch.dask.blocks import ArrayLayout, BlockGrid
from fsr_torch.dask.workers import Parcel, one_thread_of_many, own_device
from fsr_torch.io.picture import Array, Picture, passes_range, to_counts, to_samples, unstated_fill
from fsr_torch.models.levels import photo_range
from fsr_torch.restore.bounds import is_light, keep_sign
from fsr_torch.restore.judged import Judged
from fsr_torch.restore.options import Options
from fsr_torch.restore.pictures import marked, saturation
from fsr_torch.restore.sampling import Piece, sample_of
from fsr_torch.support.devices import is_out_of_memory
from fsr_torch.support.tensors import Size

Window = tuple[slice, ...]
ReadWindow = Callable[[Window], tuple[Array, Array | None]]
"""Gives the samples there, and any confidence."""
_BEYOND, _LOST = 2, 1 / 50
"""A tile may pass the range of its band's sample by so many such ranges, and span no less of its levels."""


class _Band(NamedTuple):
    judged: Judged
    low: float
    span: float
    peak: float | None
    """The value at which its sensor saturates, if that is known."""
    light: Tensor
    """Which of its channels cannot be negative."""
    seen: tuple[float, float]
    """The least and the largest of the samples that it was judged by."""

    def fits(self, y: Tensor) -> bool:
        """Whether those samples are neither far beyond the ones seen, nor lost in their range."""
        if self.judged.is_light:  # which judges each tile itself
            return True
        (least, most), (low, high) = self.seen, (value.item() for value in y.aminmax())
        reach = _BEYOND * (most - least)
        return least - reach <= low and high <= most + reach and not 0 < high - low < _LOST * self.span


class ArrayPlan(BlockGrid):
    """Judges each band from a sample. A tile that is nothing like that sample is judged by itself."""

    def __init__(self, layout: ArrayLayout, read: ReadWindow, options: Options, device: str) -> None:
        if options.padding == "circular":
            raise ValueError(
                "a picture that wraps around takes no tiles; use another padding, or fsr.upscale"
            )
        self.layout = layout
        self._device = device
        with torch.no_grad():
            bands = {
                index: self._judge(read, index, options)
                for index in product(*(range(layout.shape[axis]) for axis in layout.bands))
            }
        widest = max((band.judged for parts in bands.values() for band in parts), key=lambda one: one.reach)
        self._spans = dict(zip(layout.spatial, widest.spans(), strict=True))
        self._judgement = Parcel((bands, options))
        self.keeps_counts = any(band.judged.keeps_counts for parts in bands.values() for band in parts)

    def block(self, index: Sequence[int], samples: Array, confidence: Array | None) -> Array:
        device = own_device(self._device)
        with one_thread_of_many(), torch.no_grad():
            try:
                return self._block(index, samples, confidence, device)
            except (RuntimeError, MemoryError) as error:
                if device.type == "cpu" or not is_out_of_memory(error):
                    raise
            warnings.warn(
                f"{device} ran out of memory, so the CPU takes a tile; give a smaller tile", stacklevel=1
            )
            return self._block(index, samples, confidence, torch.device("cpu"))

    def _block(
        self, index: Sequence[int], samples: Array, confidence: Array | None, device: torch.device
    ) -> Array:
        layout = self.layout
        spans = [self._spans[axis][index[axis]] for axis in layout.spatial]
        pixels, known, weights = self._as_tensors(samples, confidence)
        judgement, options = self._judgement.open(device)
        place = tuple(index[axis] for axis in layout.bands)
        bands = judgement[place]
        enlarge = partial(bands[0].judged.nearest, spans=spans)
        kept = None if known is None else enlarge(known)
        x = pixels.new_zeros(*pixels.shape[:2], *(span.kept.stop - span.kept.start for span in spans))
        keeps_counts = False
        for part, band in zip(layout.parts, bands, strict=True):
            if kept is not None and not kept[:, part].any():
                continue
            y, own = _piece(pixels, weights, part)
            own = None if own is None else own.to(device)
            if not band.fits(y):
                with warnings.catch_warnings(action="ignore"):  # they have been given for the whole
                    band = self._band(y, own, self._for_part(options, place, part), device)
            judged, low, span, peak, light, _ = band
            keeps_counts |= judged.keeps_counts
            solved = judged.tile(((y - low) / span).float().to(device), own, spans)
            x[:, part] = keep_sign(solved.cpu().to(x.dtype) * span + low, y, light.cpu(), enlarge)
            if peak is not None and y.max() <= peak:
                x[:, part].clamp_max_(peak)
        if keeps_counts and not self.is_widened and passes_range(x, layout.dtype):
            raise OverflowError(f"the result passes the range of {layout.dtype}; give the array as floats")
        coded = to_counts(x, layout.dtype) if self.is_widened else to_samples(x, layout.dtype)
        page = Picture(coded, nodata=self._nodata(samples))
        result = marked(page, None if kept is None else kept[0].movedim(0, -1).numpy(), masked=False).samples
        return np.expand_dims(result, self._outer)

    def _judge(self, read: ReadWindow, index: Size, options: Options) -> list[_Band]:
        layout = self.layout
        others = [axis for axis in self._outer if axis not in layout.bands]

        def read_piece(plane: Sequence[int], window: Sequence[slice]) -> Piece:
            at = {
                axis: slice(i, i + 1)
                for axis, i in zip((*layout.bands, *others), (*index, *plane), strict=True)
            }
            at |= dict(zip(layout.spatial, window, strict=True))
            pixels, _, weights = self._as_tensors(
                *read(tuple(at.get(axis, slice(None)) for axis in range(len(layout.shape))))
            )
            return filled(pixels, weights), weights

        sample, weights = sample_of(read_piece, tuple(layout.shape[axis] for axis in others), layout.size)
        bands = []
        for part in layout.parts:
            y, own = sample[:, part], _unless_uniform(None if weights is None else weights[:, part])
            options.check(y)
            bands.append(self._band(y, own, self._for_part(options, index, part), y.device))
        return bands

    def _for_part(self, options: Options, band: Size, part: slice) -> Options:
        before = sum(band) * self.layout.shape[-1]  # there is one axis of bands at most
        return options.of_channels(slice(before + part.start, before + part.stop))

    def _band(self, y: Tensor, confidence: Tensor | None, options: Options, device: torch.device) -> _Band:
        layout = self.layout
        low, span = photo_range(y) if layout.stretches else (0, 1)
        options = replace(options, noise=None if options.noise is None else options.noise / span)
        judged = Judged(((y - low) / span).float().to(device), confidence, layout.size, options)
        seen = y.min().item(), y.max().item()
        peak = None if judged.keeps_counts else saturation(y, layout.dtype)
        return _Band(judged, low, span, peak, is_light(y), seen)

    def _nodata(self, samples: Array) -> float | None:
        return unstated_fill([samples]) if self.layout.nodata is None else self.layout.nodata

    @property
    def _outer(self) -> Size:
        return tuple(axis for axis in range(len(self.layout.shape) - 1) if axis not in self.layout.spatial)

    def _as_tensors(
        self, samples: Array, confidence: Array | None
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """One plane's samples (1, C, …), which of them hold data, and their confidence."""
        page = Picture(np.squeeze(samples, self._outer), nodata=self._nodata(samples))
        pixels, missing = page.pixels, page.missing
        known = None if missing is None else torch.from_numpy(~missing).movedim(-1, 0)[None]
        weights = None if known is None else known.float()
        if confidence is not None:
            given = torch.tensor(np.squeeze(confidence, self._outer), dtype=torch.float32).movedim(-1, 0)[
                None
            ]
            if not (given.isfinite() & (given >= 0)).all():
                raise ValueError(
                    f"confidence must be finite and at least 0, "
                    f"got {given.min().item()} to {given.max().item()}"
                )
            weights = given if weights is None else given * weights
        return pixels, known, weights


def _piece(pixels: Tensor, weights: Tensor | None, part: slice) -> Piece:
    own = None if weights is None else weights[:, part]
    return filled(pixels[:, part], own), _unless_uniform(own)


def _unless_uniform(weights: Tensor | None) -> Tensor | None:
    """With every sample or none, there is nothing to weigh."""
    return None if weights is None or (weights == 1).all() or not weights.any() else weights
