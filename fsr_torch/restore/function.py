"""From a picture to a larger one in one call."""

from collections.abc import Sequence
from os import PathLike

import torch
from torch import Tensor, nn

from fsr_torch._checks import check_choice, check_images, real
from fsr_torch._modes import eager
from fsr_torch._names import METHODS, SHIPPED
from fsr_torch._tensors import working
from fsr_torch.closed_form.missing import checked, filled
from fsr_torch.models.levels import levels
from fsr_torch.models.weights import pretrained
from fsr_torch.restore.background import background_for
from fsr_torch.restore.blur.stated import stated_model, tempered
from fsr_torch.restore.luma import LUMA_NOISE, luma_of
from fsr_torch.restore.methods import noise_level, tuned, with_rounding
from fsr_torch.restore.tiles import by_tiles, reach_of, tile_side

_TILE = {4: 1024, 5: 128}
"""For pictures and for volumes."""


@eager("upscale")
def upscale(
    y: Tensor,
    scale: float | Sequence[float],
    *,
    method: str | None = None,
    weights: str | PathLike[str] | nn.Module | None = None,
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
) -> Tensor:
    """Enlarge n samples to `round(n · scale)`, choosing every weight from y. The result is not clipped.

    Args:
        y: Pictures (B, C, h, w) or volumes (B, C, d, h, w). Other ranges than 0–1 are stretched to that
            for the solve, and keep their units.
        scale: A number from 1 up, or one for each axis. With a kernel or a blur it must be whole.
        method: A network, "unrolled" or "prior"; or a classical prior: "l2" (bicubic interpolation),
            "gradient", "tv", "wavelet", or "sparse" for points on a background. None is the best all-round
            choice, which a later release may change: "unrolled" for pictures and "gradient" for volumes.
        weights: Another network instead: a file that `pretrained` opens, or a module on y's device that is
            called as ours are, such as a `Consistent`.
        filter: The filter of `Resize` that reduced y. Without it, a kernel or a blur, it is "bicubic".
        kernel: The blur that y has had, as for `BlurDownsample`.
        blur: A Gaussian blur's standard deviation in pixels of the result, or one for each axis. "auto"
            estimates the kernel, and how far to trust it.
        estimator: Your own estimator's weights, for "auto".
        confidence: A weight for each sample, as in `solve`. Where it is 0, y may be NaN, and is filled in.
        noise: The standard deviation of y's noise, beyond 8-bit rounding. None estimates it.
        luma: Solve for the luma of an RGB picture alone and interpolate its colour, as the paper does.
        align: "centre" keeps the picture in place. "corner" puts y's first sample on the result's first, as
            the paper and USRNet do.
        padding: What the kernel or blur met beyond the border. "valid" assumes nothing, as suits a real crop.
        tile: Solve for this many samples of the result on each axis at a time, to bound the memory. None is
            1024 for pictures and 128 for volumes. With 0, or with circular padding, y is solved whole.
        progress: Show a bar over the tiles, on a terminal.

    Example:
        >>> fsr.upscale(torch.rand(1, 3, 20, 30), 2.5).shape
        torch.Size([1, 3, 50, 75])
    """
    check_images("y", y)
    prior = choose_prior(y, method, weights)
    tile = tile_side(tile, _TILE[y.ndim], prior)
    if luma and y.shape[1] not in (1, 3):
        raise ValueError(f"luma needs a grey or an RGB picture, got {y.shape[1]} channels; leave luma off")
    noise = None if noise is None else real("noise", noise, least=0)
    dtype, y = y.dtype, working(y)
    if confidence is not None:
        y, confidence = checked(confidence, y)
        y = filled(y, confidence)
    if not y.isfinite().all():
        raise ValueError("y holds NaN or infinite values; mark them as missing with confidence=y.isfinite()")
    low, span = (stretch := levels(y)) or (y.new_zeros(()), y.new_ones(()))
    y = y if stretch is None else (y - low) / span
    level = None if noise is None else with_rounding(noise / span)
    model, guess = stated_model(y, scale, kernel, blur, align, padding, filter, estimator)
    share = None
    if guess is not None:
        level, share = tempered(guess, noise_level(y, model.op) if level is None else level)

    solved, known = y, None if confidence is None else confidence > 0
    if luma and y.shape[1] == 3:
        solved = luma_of(y)
        level = None if level is None else level * LUMA_NOISE
        confidence = None if confidence is None else confidence.amin(1, keepdim=True)
        known = None if confidence is None else confidence > 0
    background = (
        background_for(solved, known, prior == "sparse") if prior == "sparse" or not model.filter else None
    )
    solved = solved if background is None else solved - background.values
    restore = tuned(prior, solved, model.op, level, background)
    x = by_tiles(restore, solved, confidence, model, tile, reach_of(prior, model.scales), progress)
    if solved is not y:
        x = x + model.interpolated(y - solved)
    if share is not None:
        x = torch.lerp(model.interpolated(y), x, share)
    return (x if stretch is None else x * span + low / model.gain).to(dtype).contiguous()


def choose_prior(
    y: Tensor, method: str | None, weights: str | PathLike[str] | nn.Module | None
) -> str | nn.Module:
    """A classical prior's name, or a network on y's device."""
    if weights is None:
        method = ("unrolled" if y.ndim == 4 else "gradient") if method is None else method
        check_choice("method", method, METHODS)
        if method not in SHIPPED:
            return method
        if y.ndim == 5:
            raise ValueError(
                f"the method {method!r} takes no volumes; use l2, gradient, tv, wavelet or sparse"
            )
        weights = method
    elif method is not None:
        raise ValueError(f"got both weights and the method {method!r}; give one of them")
    return weights if isinstance(weights, nn.Module) else pretrained(weights).to(working(y))
