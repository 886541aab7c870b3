"""From several frames to a larger picture in one call."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from fsr_torch.restore.bounds import keep_sign
from fsr_torch.restore.frames.burst import FrameVerdict
from fsr_torch.restore.frames.registration import check_frames, reference_index
from fsr_torch.restore.frames.sensor import Sensor
from fsr_torch.restore.function import finite_samples, known_or_zero
from fsr_torch.restore.options import Options, Weights, choose_prior, whole_scales
from fsr_torch.restore.pipeline import Outcome, restore_several
from fsr_torch.support.checks import check_choice
from fsr_torch.support.modes import eager
from fsr_torch.support.names import FOR_LIGHTS

SHARPEST = "sharpest"


class Used(list[int]):
    """The indices of the frames that were used. The command line reads the rest of the outcome off it."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(k for k, verdict in enumerate(outcome.verdicts) if verdict is FrameVerdict.USED)
        _, self.reference, self.verdicts, self.defects = outcome


@eager("fuse")
@torch.no_grad()
def fuse(
    y: Tensor,
    scale: int | Sequence[int],
    *,
    reference: int | str | None = None,
    method: str | None = None,
    weights: Weights = None,
    filter: str | None = None,
    kernel: Tensor | None = None,
    blur: float | Sequence[float] | str | None = None,
    estimator: str | PathLike[str] | None = None,
    confidence: Tensor | None = None,
    noise: float | None = None,
    luma: bool = False,
    align: str = "centre",
    padding: str = "valid",
    tile: int | None = None,
    progress: bool = False,
    mosaic: str | None = None,
    report: Callable[[Any], object] | None = None,
) -> Tensor:
    """Enlarge one frame of a burst or a video with the help of the others: (B, K, C, h, w) to (B, C, H, W).

    It follows their motion and exposure. It leaves out what does not fit and the sensor's defects, and a
    smeared frame counts for less. Where no frame helps, the result is that of `upscale`, whose docstring has
    the other arguments. It records no gradients; `Frames` does.

    Args:
        y: The frames.
        scale: A whole number, or one for each axis.
        reference: The index of the frame to enlarge, or "sharpest". None is the middle one, K // 2.
        confidence: A weight for each sample, which broadcasts to y. A pixel has the least of its channels'.
        report: Gets a list with the indices of the frames that were used, for each sample of the batch.

    Example:
        >>> x = fsr.Resize(4)(torch.rand(1, 1, 256, 256))
        >>> y = torch.stack([fsr.Resize(2)(x.roll(k, 3)) for k in range(3)], 1)
        >>> fsr.fuse(y, 2).shape
        torch.Size([1, 1, 64, 64])
    """
    check_frames(y)
    if isinstance(reference, str):
        check_choice("reference", reference, (SHARPEST,))
    index = None if isinstance(reference, str) else reference_index(reference, y.shape[1])
    scales = scales_for_frames(scale, method)
    sensor = None if mosaic is None else Sensor(mosaic)
    prior = choose_prior(y[:, 0], method, weights, sensor is not None)
    options = Options(
        scales, prior, filter, kernel, blur, estimator, noise, luma, align, padding, tile, progress, sensor
    )
    options.check(y[:, 0])

    bursts, confidence = finite_samples(y, confidence)
    results = []
    for i, burst in enumerate(bursts):
        if kernel is not None and kernel.ndim == 4 and len(kernel) == len(y):
            options = replace(options, kernel=kernel[i, None])
        weight = None if confidence is None else confidence[i]
        outcome = restore_several(burst, weight, index, options)
        results.append(keep_sign(outcome.x, known_or_zero(burst, weight)[outcome.reference, None]))
        if report is not None:
            report(Used(outcome))
    return (torch.cat(results) if len(results) > 1 else results[0]).to(y.dtype).contiguous()


def scales_for_frames(scale: float | Sequence[float], method: object) -> list[int]:
    """It refuses what serves only single pictures."""
    if method in FOR_LIGHTS:
        raise ValueError(f"the method '{method}' takes one frame; use upscale, or another method")
    return whole_scales(scale, "; fuse at the next larger one, and reduce that")
