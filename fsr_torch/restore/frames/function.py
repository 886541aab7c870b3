"""From several frames to a larger picture in one call."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from fsr_torch._checks import per_axis, real, whole
from fsr_torch._modes import eager
from fsr_torch._tensors import no_autocast, working
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.kernel_family import filter_kernel, trimmed
from fsr_torch.models.levels import levels
from fsr_torch.restore.blur.acquisition import acquisition
from fsr_torch.restore.blur.stated import narrowed, stated_model, tempered
from fsr_torch.restore.frames.motion import Track, settled, track
from fsr_torch.restore.frames.pieces import Optics
from fsr_torch.restore.frames.registration import LEAST, check_frames
from fsr_torch.restore.function import choose_prior, upscale
from fsr_torch.restore.luma import LUMA_NOISE, luma_of
from fsr_torch.restore.methods import Restore, noise_level, tuned, with_rounding
from fsr_torch.restore.tiles import reach_of, spans, tile_side

_TILE = 640
_LEAST_NOISE = 4 * ROUNDING
"""Estimated motion leaves about this much, even in frames without noise."""


@eager("fuse")
@torch.no_grad()
def fuse(
    y: Tensor,
    scale: int | Sequence[int],
    *,
    reference: int | None = None,
    method: str | None = None,
    weights: str | PathLike[str] | nn.Module | None = None,
    filter: str | None = None,
    kernel: Tensor | None = None,
    blur: float | Sequence[float] | str | None = None,
    estimator: str | PathLike[str] | None = None,
    noise: float | None = None,
    luma: bool = False,
    align: str = "centre",
    padding: str = "valid",
    tile: int | None = None,
    progress: bool = False,
    report: Callable[[list[int]], object] | None = None,
) -> Tensor:
    """Enlarge one frame of a burst or a video with the help of the others: (B, K, C, h, w) to (B, C, H, W).

    It follows their motion and exposure, and leaves out what does not fit. Where no frame helps, the result
    is that of `upscale`, whose docstring has the other arguments. It records no gradients; `Frames` does.

    Args:
        y: The frames.
        scale: A whole number, or one for each axis.
        reference: The index of the frame to enlarge. None is the middle one, K // 2.
        report: Gets the indices of the frames that are used, for each sample of the batch.

    Example:
        >>> x = fsr.Resize(4)(torch.rand(1, 1, 256, 256))
        >>> y = torch.stack([fsr.Resize(2)(x.roll(k, 3)) for k in range(3)], 1)
        >>> fsr.fuse(y, 2).shape
        torch.Size([1, 1, 64, 64])
    """
    reference = check_frames(y, reference)
    scales = [
        whole("scale", s, hint="; fuse at the next larger one, and reduce that")
        for s in per_axis("scale", scale, 2)
    ]
    noise = None if noise is None else real("noise", noise, least=0)
    if method == "sparse":
        raise ValueError("the method 'sparse' takes one frame; use upscale, or another method")
    prior, results = choose_prior(y[:, 0], method, weights), []
    tile = tile_side(tile, _TILE, prior)
    stated: dict[str, Any] = {
        "blur": blur,
        "align": align,
        "padding": padding,
        "filter": filter,
        "estimator": estimator,
    }
    bar = partial(tqdm, leave=False, disable=None if progress else True)
    for i, burst in enumerate(working(y)):
        own = kernel[i, None] if kernel is not None and kernel.ndim == 4 and len(kernel) == len(y) else kernel
        single = burst[reference, None]
        low, span = levels(single) or (single.new_zeros(()), single.new_ones(()))
        with no_autocast(y):
            model, guess = stated_model((single - low) / span, scales, own, **stated)
            level = (
                noise_level((single - low) / span, model.op) if noise is None else with_rounding(noise / span)
            )
            if guess is not None:
                level, share = tempered(guess, level)
                model = acquisition(single, scales, narrowed(guess, share, scales), None, align, padding)
            level = level.clamp_min(_LEAST_NOISE)
            frames = burst if span.ndim == 0 else (burst - low) / span
            tracks = (
                track(frames, reference, level.item(), partial(bar, unit="frame"))
                if min(y.shape[3:]) >= LEAST
                else []
            )
        if report is not None:
            report(sorted(found.index for found in tracks) or [reference])
        if len(tracks) < 2:
            options: dict[str, Any] = {
                "method": method,
                "weights": weights,
                "noise": noise,
                "luma": luma,
                "progress": progress,
            }
            results.append(upscale(single, scales, kernel=own, **options, **stated))
            continue
        taps: Any = filter_kernel(model.filter, scales, single) if model.filter else model.op.kernel
        optics = Optics(
            trimmed(taps.reshape(-1, *taps.shape[-2:]).to(single.dtype)), scales, align == "centre"
        )
        colour = frames[reference, None]
        if luma and single.shape[1] == 3:
            for found in tracks:
                found.frame = luma_of(found.frame[None])[0]
            level = level * LUMA_NOISE
        solved = tracks[len(tracks) // 2].frame[None]
        x = _by_tiles(
            tuned(prior, solved, model.op, level),
            tracks,
            optics,
            level.item(),
            tile,
            reach_of(prior, scales),
            partial(bar, unit="tile"),
        )
        if solved.shape != colour.shape:
            x = x + model.interpolated(colour - solved)
        results.append(x.mul_(span).add_(low / model.gain))
    return (torch.cat(results) if len(results) > 1 else results[0]).to(y.dtype)


def _by_tiles(
    restore: Restore,
    tracks: list[Track],
    optics: Optics,
    noise: float,
    side: int,
    reach: int,
    bar: Callable[..., Any],
) -> Tensor:
    channels, *size = tracks[0].frame.shape
    axes = [
        spans(n, s, side, reach + 6 * s + k)
        for n, s, k in zip(size, optics.scales, optics.kernel.shape[1:], strict=True)
    ]
    x = tracks[0].frame.new_empty(1, channels, *(n * s for n, s in zip(size, optics.scales, strict=True)))
    for tile in bar(list(product(*axes))):
        with no_autocast(x):
            y, op, _ = settled(tracks, [span.samples for span in tile], optics, noise).problem(optics)
        inside = (
            slice(span.kept.start - span.pixels.start + margin, span.kept.stop - span.pixels.start + margin)
            for span, margin in zip(tile, optics.margins, strict=True)
        )
        x[:, :, *(span.kept for span in tile)] = restore(y, op, None)[:, :, *inside]
    return x
