"""Learn an operator's parameters from pairs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fsr_torch.lightning.pair_checks import inside
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.interface import kernel_size

_REACH = 3
"""An unknown kernel reaches this many samples of y to each side, and one more pixel of x."""
_ITERATIONS = 200


def unknown_blur(scale: int | Sequence[int]) -> BlurDownsample:
    """A first guess to learn from: a Gaussian that samples the middle of each cell. A volume has 3 scales."""
    kernel = torch.ones(())
    for step in scale if isinstance(scale, Sequence) else (scale, scale):
        radius = _REACH * step + 1
        places = torch.arange(-radius, radius + 1) + (step - 1) / 2
        kernel = kernel[..., None] * (-(places / (step / 2)).square() / 2).softmax(0)
    return BlurDownsample(nn.Parameter(kernel), scale)


def calibrate(op: Degradation, pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
    """Fit the operator's parameters to crops (y, x), away from their borders.

    The loss is the logarithm of each crop's squared error, so one that fits badly, as where something has
    moved, counts for little.
    """
    learned = [parameter for parameter in op.parameters() if parameter.requires_grad]
    optimiser = torch.optim.LBFGS(
        learned,
        max_iter=_ITERATIONS,
        history_size=_ITERATIONS,
        line_search_fn="strong_wolfe",
        tolerance_change=0,
    )

    def loss() -> Tensor:
        optimiser.zero_grad()
        # In units of rounding, so that the optimiser's thresholds are far away.
        errors = [(inside(y - op(x), margin(op, y, x)) / ROUNDING).square().mean() for y, x in pairs]
        mean = torch.stack(errors).log1p().mean()
        mean.backward()
        return mean

    with torch.inference_mode(False), torch.enable_grad():
        optimiser.step(loss)
    optimiser.zero_grad()


def margin(op: Degradation, y: Tensor, x: Tensor) -> int:
    """The samples of y at each border that read beyond x. Without a kernel, a guess."""
    reach = max(kernel_size(op, 2) or (0,)) / 2
    return max(math.ceil(reach * y.shape[-1] / x.shape[-1]), _REACH + 1)
