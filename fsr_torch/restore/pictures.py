"""Upscale what a file holds: any range of values, any channels, and transparency."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.closed_form.missing import filled, spread
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.io.jpeg import compression_of, jpeg_error
from fsr_torch.io.picture import Array, Picture, passes_range, to_counts, to_samples, unstated_fill
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.levels import photo_range
from fsr_torch.operators.channels import phases_as_channels
from fsr_torch.restore.bounds import keep_sign
from fsr_torch.restore.frames.sensor import Sensor
from fsr_torch.restore.options import kernel_of_channels
from fsr_torch.restore.tiles import nearest_samples
from fsr_torch.support.tensors import local_max

Upscale = Callable[..., Tensor]
"""`fsr.upscale` with all but y, `noise`, `luma` and `confidence` given. `alpha=True` marks an opacity."""

OF_LABELS = "the samples are labels, so each new one takes the nearest"
_SATURATED = (2**10 - 1, 2**12 - 1, 2**14 - 1)
"""A 16-bit file whose brightest sample is one of these holds data of that depth."""


def with_mosaic(page: Picture, pattern: str | None) -> Picture:
    """With the user's pattern, which may be "none"; or else with the file's own."""
    if pattern is None:
        if (
            not page.mosaic
            or not page.notes.get("either way up")
            or Sensor(page.mosaic).fits(page.pixels.nan_to_num())
        ):
            return page
        return replace(page, mosaic=page.mosaic[2:] + page.mosaic[:2])
    if pattern.lower() == "none":
        return replace(page, mosaic=None)
    if (channels := page.samples.shape[2]) != 1:
        raise ValueError(
            f"--mosaic {pattern} is for a sensor's samples in one channel, got {channels}; leave it out"
        )
    return replace(page, mosaic=pattern.upper())


def stacked(pages: Sequence[Picture], together: bool) -> tuple[Tensor, Tensor | None]:
    """The first page, or all along axis 2, with missing samples filled in; and which were not missing."""
    if len({(page.samples.shape, page.samples.dtype) for page in pages}) > 1:
        raise ValueError("its pages differ in size or depth, so they are no volume; give one scale or two")
    pixels = torch.stack([page.pixels for page in pages], 2)
    masks = [page.missing for page in pages]
    pixels = pixels if together else pixels[:, :, 0]
    known = None
    if any(mask is not None for mask in masks):
        missing = np.stack(
            [np.zeros(pages[0].samples.shape, bool) if mask is None else mask for mask in masks]
        )
        known = torch.from_numpy(~missing).movedim(3, 0).reshape(pixels.shape)
    # Differences of values near float32's limits would overflow.
    pixels = pixels.double() if pixels.nan_to_num(0, 0, 0).abs().max() > 1e15 else pixels
    return filled(pixels, known), known


def unstacked(
    x: Tensor,
    known: Tensor | None,
    first: Picture,
    scales: Sequence[float],
    corner: bool,
    counts: bool = False,
) -> list[Picture]:
    """The pages of x, which is `first` and its neighbours at those scales, with the same meaning.

    `counts` that pass the range of its type get a wider one.
    """
    dtype = first.samples.dtype
    widens = counts and passes_range(x[:, : x.shape[1] - first.alpha], dtype)
    first = replace(first, widened_from=dtype if widens else None)
    planes = x.unbind(2) if x.ndim == 5 else [x]
    where = first.calibration.scaled([1.0, *scales][-3:], corner)
    results = []
    if known is not None:
        known = nearest(known, x.shape[2:], scales, corner).expand(x.shape)
    mosaic = None if x.shape[1] == 3 else first.mosaic
    for i, plane in enumerate(planes):
        samples = to_counts(plane, dtype) if widens else to_samples(plane, dtype)
        page = replace(first, samples=samples, calibration=where, mask=None, mosaic=mosaic)
        there = None if known is None else (known[0, :, i] if x.ndim == 5 else known[0]).movedim(0, 2).numpy()
        results.append(marked(page, there, first.mask is not None))
    return results


def nearest(values: Tensor, size: Sequence[int], scales: Sequence[float], corner: bool) -> Tensor:
    """For each sample of a new grid of that size, the nearest of `values`, (1, C, …)."""
    for dim, (length, scale) in enumerate(zip(size, scales, strict=True), 2):
        at = nearest_samples(slice(0, length), scale, corner)
        values = values.index_select(dim, at.clamp_max(values.shape[dim] - 1))
    return values


def saturation(pixels: Tensor, dtype: np.dtype[Any]) -> float | None:
    """Their peak, if it is that of a sensor with fewer bits than the file."""
    peak = pixels.max().item()
    return peak if dtype == np.uint16 and round(peak * 65535) in _SATURATED else None


def upscale_labels(pages: Sequence[Picture], scales: Sequence[float], corner: bool) -> list[Picture]:
    """Each new sample takes the nearest label, on the grid that a picture would get."""
    labels, known = stacked(pages, together=len(scales) == 3)
    size = [round(n * scale) for n, scale in zip(labels.shape[2:], scales, strict=True)]
    scales = [n / m for n, m in zip(size, labels.shape[2:], strict=True)]
    return unstacked(nearest(labels, size, scales, corner), known, pages[0], scales, corner)


def marked(page: Picture, known: Array | None, masked: bool) -> Picture:
    """With its unknown samples marked as missing, by a mask or by a value, and no others."""
    samples, nodata = page.samples, page.nodata
    if (taken := page.missing) is not None:  # a value that happens to be the mark moves aside
        value = samples[taken]
        inexact = samples.dtype.kind == "f"
        samples[taken] = (
            np.nextafter(value, np.where(value == 0, 1, 0).astype(value.dtype))
            if inexact
            else np.where(value > 0, value - 1, value + 1)
        )
    if known is not None and (nodata is not None or samples.dtype.kind == "f") and not masked:
        with np.errstate(over="ignore"):
            samples[~known] = np.nan if nodata is None else nodata
    return (
        replace(page, mask=np.asarray(known.all(2, keepdims=True))) if masked and known is not None else page
    )


def in_photo_range(
    pixels: Tensor, page: Picture, known: Tensor | None = None
) -> Iterator[tuple[slice, Tensor, Tensor | None, float, float]]:
    """For each colour or band: its channels, y as the networks take it, its known samples and levels."""
    channels = pixels.shape[1] - page.alpha
    colour = min(page.colours, 3)  # CMY is RGB's negative
    for part in (slice(0, colour), *(slice(i, i + 1) for i in range(colour, channels))):
        low, span = (0, 1) if page.samples.dtype == np.uint8 else photo_range(_judged(pixels[:, part], page))
        y = pixels[:, part] if (low, span) == (0, 1) else (pixels[:, part] - low) / span
        yield part, y.float(), None if known is None else known[:, part], low, span


def _judged(pixels: Tensor, page: Picture) -> Tensor:
    """A mosaic's pattern would pass for noise."""
    if page.mosaic is None:
        return pixels
    return phases_as_channels(pixels.reshape(-1, 1, *pixels.shape[-2:]), Sensor(page.mosaic).period)


def upscale_pages(
    pages: Sequence[Picture],
    run: Upscale,
    noise: float | None,
    luma: bool,
    volume: bool,
    corner: bool,
    device: torch.device,
    reference: int | None = None,
    kernel: Tensor | None = None,
    keeps_counts: Callable[[], bool] = bool,
) -> list[Picture]:
    """One page as a picture; several as a volume; or, with a `reference`, as frames along axis 2.

    The `kernel` is for all channels of their file. `keeps_counts` is asked after the work; see `Judged`.
    """
    first = pages[reference or 0]
    if first.labels:
        raise ValueError("its samples are labels, which cannot be averaged; give one frame to `fsr upscale`")
    if first.nodata is None and (fill := unstated_fill([page.samples for page in pages])) is not None:
        marked_pages = [replace(page, nodata=fill) for page in pages]
        results = upscale_pages(
            marked_pages, run, noise, luma, volume, corner, device, reference, kernel, keeps_counts
        )
        return [replace(page, nodata=None) for page in results]
    pixels, known = stacked(pages, volume or reference is not None)
    alpha = pixels[:, -1:].float() if first.alpha else None
    if alpha is not None:
        pixels[:, :-1] = _filled(pixels[:, :-1], alpha)
    parts = []
    known_of_file: dict[str, Any] = {"mosaic": first.mosaic} if first.mosaic else {}
    if pixels.ndim == 4 and (compression := compression_of(first)) is not None:
        known_of_file["jpeg"] = compression
    error = jpeg_error(first) if noise is None and "jpeg" not in known_of_file else 0
    before = first.channel * (pixels.shape[1] - first.alpha)
    for part, y, weights, low, span in in_photo_range(pixels, first, known):
        if kernel is not None:
            channels = slice(None) if first.mosaic else slice(before + part.start, before + part.stop)
            own = kernel_of_channels(kernel, channels).to(device)
            known_of_file["kernel"] = own.mean(1, keepdim=True) if luma and own.ndim > 3 else own
        level = noise_with(error, y) if error else None if noise is None else noise / span
        confidence = None if weights is None or weights.all() or not weights.any() else weights.to(device)
        x = run(y.to(device), noise=level, luma=luma, confidence=confidence, **known_of_file)
        parts.append(x.cpu().to(pixels.dtype).mul_(span).add_(low))
    colour = pixels[:, :-1] if first.alpha else pixels
    if not keeps_counts() and (peak := saturation(colour, first.samples.dtype)) is not None:
        parts = [part.clamp_max_(peak) for part in parts]
    if reference is not None:
        pixels, alpha, known = (None if v is None else v[:, :, reference] for v in (pixels, alpha, known))  # type: ignore[assignment]
    if alpha is not None:
        parts.append(_opacity(alpha.to(device), run, parts[0].shape[2:]).cpu())
    x = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
    if first.samples.dtype.kind != "u":  # the method saw another black level than 0
        x = keep_sign(x, pixels[:, :1] if first.mosaic else pixels)
    scales = [n / m for n, m in zip(x.shape[2:], pixels.shape[2:], strict=True)]
    return unstacked(x, known, first, scales, corner, keeps_counts())


def noise_with(error: float, y: Tensor) -> float:
    """The noise of a picture, given its error of compression, which hides noise from the estimate."""
    return math.sqrt(max(max(error, estimate_noise(y).item()) ** 2 - ROUNDING**2, 0))


def _filled(colour: Tensor, alpha: Tensor) -> Tensor:
    """Give pixels that are far more transparent than their neighbours the colour of those neighbours."""
    if alpha.min() == alpha.max():
        return colour
    alpha = alpha.clamp(0, 1).to(colour.dtype)
    own = (2 * alpha / local_max(alpha, 4).clamp_min(1e-12)).clamp_max(1)
    wide = spread(torch.cat([colour, torch.ones_like(alpha)], 1) * alpha.square())
    return torch.lerp(wide[:, :-1] / wide[:, -1:].clamp_min(1e-30), colour, own)


def _opacity(alpha: Tensor, run: Upscale, size: Sequence[int]) -> Tensor:
    """Kept between its neighbours' values, so that solid and empty areas stay exactly so."""
    low, high = (
        F.interpolate(v, size, mode="nearest-exact") for v in (-local_max(-alpha, 1), local_max(alpha, 1))
    )
    return low if alpha.min() == alpha.max() else run(alpha, noise=0, alpha=True).clamp_(low, high)
