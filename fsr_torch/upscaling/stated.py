"""From what a user says about the blur, and from the picture, to the model that is inverted."""

from collections.abc import Sequence

from torch import Tensor

from fsr_torch._checks import check_choice, check_device, per_axis
from fsr_torch.blind.function import Weights, guess_blur
from fsr_torch.operators.blur import check_kernel, taps
from fsr_torch.upscaling.acquisition import Acquisition, acquisition
from fsr_torch.upscaling.misfits import check_sharpness, check_width, mended

# These did best on blurred copies of the training pictures.
_CAUTION = 1.7
"""The networks need this much more noise than the estimator names."""
_DOUBT = 1.2 / 255
"""A larger misfit beyond the picture's own noise marks a camera, whose blur no one kernel describes."""


def stated_model(
    y: Tensor,
    scale: float | Sequence[float],
    kernel: Tensor | None,
    blur: float | Sequence[float] | str | None,
    align: str,
    padding: str,
    filter: str | None,
    estimator: Weights,
) -> tuple[Acquisition, Tensor | None]:
    """The model, and for an estimated one the noise that stands for its error, (B, 1, 1, 1)."""
    if isinstance(blur, str):
        check_choice("blur", blur, ("auto",))
        if kernel is not None or filter is not None:
            raise ValueError("got both blur='auto' and a kernel or filter; give one of them")
        guess = guess_blur(y, scale, estimator)
        plain = bool((guess.bicubic > 0).all()) and align == "centre"
        model = acquisition(y, scale, None if plain else guess.kernel, None, align, padding)
        return model, None if plain else _CAUTION * guess.noise.view(-1, 1, 1, 1)
    if kernel is not None and blur is None:
        check_kernel(kernel)
        check_device("the kernel", kernel, "y", y)
        taps(kernel, y.ndim - 2)
        kernel = mended(kernel, per_axis("scale", scale, y.ndim - 2), align)
    model = acquisition(y, scale, kernel, blur, align, padding, filter)
    if (stated := getattr(model.op, "kernel", None)) is not None:
        check_width(stated, [round(n * s) for n, s in zip(y.shape[2:], model.scales, strict=True)])
        check_sharpness(y, model.op)
    return model, None


def share_to_keep(distrust: Tensor, noise: Tensor) -> Tensor:
    """How much of the way from interpolation to the solve to go. Too far rings, so a camera gets half."""
    misfit = ((distrust / _CAUTION).square() - noise.square()).clamp_min(0)
    return 0.5 + 0.3 / (1 + (misfit / _DOUBT**2).square())
