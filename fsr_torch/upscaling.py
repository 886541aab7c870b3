"""From a picture to a larger one in one call."""

from collections.abc import Sequence
from os import PathLike

import torch
from torch import Tensor, nn

from fsr_torch._checks import check_choice, check_images, real
from fsr_torch._modes import eager
from fsr_torch._tensors import needs_graph, working
from fsr_torch.acquisition import acquisition
from fsr_torch.closed_form.functional import solve
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.closed_form.tuning import estimate_mu
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.weights import SHIPPED, pretrained
from fsr_torch.operators.access import interpolate, wraps
from fsr_torch.operators.base import Degradation
from fsr_torch.splitting.loop import admm
from fsr_torch.splitting.regularizers import TotalVariation, WaveletL1
from fsr_torch.splitting.steps import contrast
from fsr_torch.transforms.gradient import gradient_for

METHODS = ("l2", "gradient", "tv", "wavelet", *SHIPPED)

_LUMA = (0.299, 0.587, 0.114)  # BT.601
_ITERATIONS = 20
"""ADMM's PSNR peaks about here, well before its objective settles."""


@eager("upscale")
def upscale(
    y: Tensor,
    scale: float | Sequence[float],
    *,
    method: str | None = None,
    weights: str | PathLike[str] | nn.Module | None = None,
    kernel: Tensor | None = None,
    blur: float | None = None,
    noise: float | None = None,
    luma: bool = False,
    align: str = "centre",
    padding: str = "valid",
) -> Tensor:
    """Enlarge n samples to `round(n · scale)`, choosing every weight from y. The result is not clipped.

    Args:
        y: Pictures (B, C, h, w) or volumes (B, C, d, h, w), on the 0–1 scale.
        scale: A number from 1 up, or one for each axis. With a kernel or a blur it must be whole.
        method: A network, "unrolled" or "prior"; or a classical prior: "l2" (bicubic interpolation),
            "gradient", "tv" or "wavelet". None is the best all-round choice, which a later release may
            change: "unrolled" for pictures and "gradient" for volumes.
        weights: Your own network instead: a file from `save_weights`, or a module on y's device.
        kernel: The blur that y has had, as for `BlurDownsample`. Without it or `blur`, y is taken to be a
            bicubic reduction.
        blur: A Gaussian blur's standard deviation, in pixels of the result.
        noise: The standard deviation of y's noise, beyond 8-bit rounding. None estimates it.
        luma: Solve for the luma of an RGB picture alone and interpolate its colour, as the paper does.
        align: "centre" keeps the picture in place. "corner" puts y's first sample on the result's first, as
            the paper and USRNet do.
        padding: What the kernel or blur met beyond the border. "valid" assumes nothing, as suits a real crop.

    Example:
        >>> fsr.upscale(torch.rand(1, 3, 20, 30), 2.5).shape
        torch.Size([1, 3, 50, 75])
    """
    check_images("y", y)
    prior = _prior(y, method, weights)
    if luma and y.shape[1] not in (1, 3):
        raise ValueError(f"luma needs a grey or an RGB picture, got {y.shape[1]} channels; leave luma off")
    noise = None if noise is None else (real("noise", noise, least=0) ** 2 + ROUNDING**2) ** 0.5
    dtype, y = y.dtype, working(y)
    model = acquisition(y, scale, kernel, blur, align, padding)
    if luma and y.shape[1] == 3:
        shares = y.new_tensor(_LUMA).view(3, *(1,) * (y.ndim - 2))
        grey = (y * shares).sum(1, keepdim=True)
        noise = None if noise is None else noise * sum(w * w for w in _LUMA) ** 0.5
        x = _restore(grey, model.op, prior, noise) + interpolate(model.op, y - grey)
    else:
        x = _restore(y, model.op, prior, noise)
    return model.crop(x, y).to(dtype).contiguous()


def _prior(y: Tensor, method: str | None, weights: str | PathLike[str] | nn.Module | None) -> str | nn.Module:
    if weights is None:
        method = ("unrolled" if y.ndim == 4 else "gradient") if method is None else method
        check_choice("method", method, METHODS)
        if method not in SHIPPED:
            return method
        weights = method
    elif method is not None:
        raise ValueError(f"got both weights and the method {method!r}; give one of them")
    return weights if isinstance(weights, nn.Module) else pretrained(weights).to(working(y))


def _restore(y: Tensor, op: Degradation, method: str | nn.Module, noise: float | None) -> Tensor:
    if isinstance(method, nn.Module):
        level = estimate_noise(y) if noise is None else y.new_tensor(noise)
        with torch.set_grad_enabled(needs_graph(y, *op.buffers(), *op.parameters())):
            return method(y, op, (level.square() - ROUNDING**2).clamp_min(0).sqrt())
    if method == "l2":
        return solve(y, None, op, estimate_mu(y, op, noise=noise), tol=1e-4)
    gradient = gradient_for(wraps(op))
    mu = estimate_mu(y, op, gradient, noise=noise)
    x = solve(y, None, op, mu, gradient, tol=1e-4)
    if method == "gradient":
        return x
    # μ·g is how hard the quadratic prior pulls on a gradient g. The factors did best on noisy photographs.
    weight = mu * contrast(y, op)
    term = TotalVariation(4 * weight) if method == "tv" else WaveletL1(6 * weight, levels=1, undecimated=True)
    return admm(y, op, term, max_iter=_ITERATIONS, start=x).x
