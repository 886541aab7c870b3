"""From what a user says about the blur, and from the picture, to the model that is inverted."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch import kernels
from fsr_torch.models.estimator import Guess
from fsr_torch.models.kernel_family import trimmed
from fsr_torch.operators.blur import check_kernel, taps
from fsr_torch.restore.blur.acquisition import Acquisition, acquisition
from fsr_torch.restore.blur.estimation import Weights, guess_blur
from fsr_torch.restore.blur.lights import is_photograph
from fsr_torch.restore.blur.misfits import check_width, correct_kernel
from fsr_torch.restore.blur.spectrum import check_against_picture
from fsr_torch.support.checks import check_choice, check_device, per_axis
from fsr_torch.support.limits import check_kernel_size

# These did best on blurred copies of the training pictures. Pairs are for a true kernel and for a camera.
_DOUBT = 0.15
"""A misfit beyond this share of the picture's slope marks a camera, which no one kernel describes."""
_CAUTION = (1.0, 1.7)
"""The networks need this much more noise than the estimator names."""
_SHARE = (0.9, 0.62)
"""How much of the way from interpolation to the solve to go. Too far rings."""
_APERTURE = 0.4
"""About the blur of a pixel's own area, in small pixels."""
_TAIL = 2e-3


def stated_model(
    y: Tensor,
    scale: float | Sequence[float],
    kernel: Tensor | None,
    blur: float | Sequence[float] | str | None,
    align: str,
    padding: str,
    filter: str | None,
    estimator: Weights,
    least_noise: Tensor | float,
) -> tuple[Acquisition, Guess | None]:
    """The model, and the guess behind it if its kernel was estimated."""
    if isinstance(blur, str):
        check_choice("blur", blur, ("auto",))
        if kernel is not None or filter is not None:
            raise ValueError("got both blur='auto' and a kernel or filter; give one of them")
        guess = guess_blur(y, scale, estimator)
        plain = bool((guess.bicubic > 0).all()) and align == "centre"
        model = acquisition(y, scale, None if plain else trimmed(guess.kernel, _TAIL), None, align, padding)
        return model, None if plain else guess
    if kernel is not None and blur is None:
        check_kernel(kernel)
        check_device("the kernel", kernel, "y", y)
        check_kernel_size(taps(kernel, y.ndim - 2))
        kernel = correct_kernel(kernel, per_axis("scale", scale, y.ndim - 2), align)
    model = acquisition(y, scale, kernel, blur, align, padding, filter)
    # Other scenes may be thinner than their PSF, and have any spectrum.
    if (stated := getattr(model.op, "kernel", None)) is not None and is_photograph(y, model.op):
        check_width(stated, [round(n * s) for n, s in zip(y.shape[2:], model.scales, strict=True)])
        check_against_picture(y, model.op, least_noise)
    return model, None


def judge_guess(guess: Guess, level: Tensor) -> tuple[Tensor, Tensor]:
    """The noise level with the kernel's error counted in, and the share of the solve to keep."""
    noise, slope = guess.noise.view(-1, 1, 1, 1), guess.slope.view(-1, 1, 1, 1)
    misfit = (noise.square() - level.square()).clamp_min(0) / (_DOUBT * slope).square()
    camera = 1 - 1 / (1 + misfit.square())
    caution, share = (low + (high - low) * camera for low, high in (_CAUTION, _SHARE))
    shaken = guess.shaken.view(-1, 1, 1, 1)
    if (shaken > 0).any():
        warnings.warn(
            "the picture looks shaken, and such a blur cannot be estimated, so it is hardly sharpened; "
            "give its kernel if you know it",
            stacklevel=2,
        )
    return level.maximum(caution * noise), share * (-2 * shaken - 2).sigmoid()


def narrow_kernel(guess: Guess, share: Tensor, scales: Sequence[int]) -> Tensor:
    """A kernel whose whole solve sharpens about as much as that share of the guessed one's.

    It serves frames, where going part of the way from one frame's interpolation would keep its aliasing.
    A kernel that fits well stays as it is.
    """
    kernel = guess.kernel
    sigmas = [_APERTURE * scale for scale in scales]
    least = kernels.gaussian(kernel.shape[2:], sigmas, dtype=kernel.dtype, device=kernel.device)
    return trimmed(torch.lerp(least, kernel, share.to(kernel.dtype) / _SHARE[0]), _TAIL)
