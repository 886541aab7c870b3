"""The Lightning module that trains the blur estimator."""

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.closed_form.functional import solve
from fsr_torch.lightning.base import Training
from fsr_torch.lightning.blurs import BlurBatch
from fsr_torch.lightning.cameras import reduction
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.estimator import BlurEstimator, Guess
from fsr_torch.models.kernel_family import frequencies, response
from fsr_torch.models.weights import load_estimator
from fsr_torch.operators.gradient import Gradient

_WEIGHTS = {"kernel": 3, "noise": 0.25, "bicubic": 0.3, "shaken": 1}
"""Of the parts of the loss, beside that of the solve."""
_FIRST_GUESS = 0.3
"""How much the same parts count for the guess before its correction."""
_SOLVED_FLOOR = 2e-5
"""Added to the solve's squared error, so that flat patches do not rule the loss."""
_OF_A_KERNEL, _OF_A_CAMERA = 0.3, 1.3
"""The share of a misfit that counts as noise. A kernel's is mostly at low frequencies, and harms less."""
_TOO_WIDE, _TOO_NARROW = 1.2, 0.85
"""Weights of a kernel's error. Too wide a kernel rings, and too narrow a one is only soft."""
_TOO_LOW, _TOO_HIGH = 1.3, 0.7
"""The same for the noise."""
_BAND = 0.7
"""The highest frequency that counts, in cycles for each small pixel."""
_MARGIN = 4
"""Small pixels at each border. The blur wraps around there, which would give it away."""


class BlurEstimation(Training):
    """Trains the estimator behind `fsr.estimate_kernel`, on a `BlurData`.

    The loss has four parts: the logarithm of the squared error after a solve with the estimated kernel and
    noise; the kernel's own error; the noise's, against what that kernel leaves unexplained; and whether it
    tells a bicubic reduction and a shake from the rest. The result is left as `weights.safetensors` in the
    log's folder.

    Args:
        weights: "shipped" or a weight file, to fine-tune. None starts afresh.
        lr: As in `SuperResolution`.
        weight_decay: Likewise.
    """

    def __init__(self, weights: str | None = None, lr: float = 2e-3, weight_decay: float = 0.05) -> None:
        network = (
            BlurEstimator() if weights is None else load_estimator(None if weights == "shipped" else weights)
        )
        super().__init__(network, lr, weight_decay)
        self._record(weights=weights, lr=self._lr, weight_decay=self._decay)

    def training_step(self, batch: BlurBatch) -> Tensor:
        return self._logged(self._losses(batch)["loss"], len(batch.x))

    def validation_step(self, batch: BlurBatch) -> None:
        losses = {f"val_{name}": value for name, value in self._losses(batch).items()}
        self.log_dict(losses, prog_bar=True, sync_dist=True, batch_size=len(batch.x))

    def _losses(self, batch: BlurBatch) -> dict[str, Tensor]:
        x, y = batch.x, batch.y
        scale = x.shape[-1] // y.shape[-1]
        first, guess = self.network(_inside(y), (scale, scale))
        mu = ((guess.noise.square() + ROUNDING**2 / 2) / guess.slope.square()).view(-1, 1, 1, 1)
        restored = solve(y, None, reduction(guess.kernel, scale), mu, Gradient())
        solved = (_inside(restored - x, scale).square().mean((1, 2, 3)) + _SOLVED_FLOOR).log().mean()

        misfit = _inside(reduction(guess.kernel.detach(), scale)(x) - y).square().mean((1, 2, 3)).sqrt()
        noise = misfit * torch.where(batch.known, _OF_A_KERNEL, _OF_A_CAMERA)
        noise = noise.maximum(batch.noise).clamp_min(ROUNDING / 2)
        rough, parts = (_errors(g, batch, scale, noise) for g in (first, guess))
        own = sum(weight * (parts[name] + _FIRST_GUESS * rough[name]) for name, weight in _WEIGHTS.items())
        return parts | {"solved": solved, "rough": rough["kernel"], "loss": solved + own}


def _inside(v: Tensor, scale: int = 1) -> Tensor:
    return F.pad(v, [-_MARGIN * scale] * 4)


def _errors(guess: Guess, batch: BlurBatch, scale: int, noise: Tensor) -> dict[str, Tensor]:
    # A solve divides by the response, so its relative error counts, down to where noise takes over.
    ours, true = response(guess.kernel[:, 0]), response(batch.kernel[:, 0])
    radius = torch.hypot(*frequencies((scale, scale), ours))
    weight = (radius < _BAND) / (radius + 0.1)
    floor = (0.05 + (batch.noise + ROUNDING) / guess.slope + 0.3 * ~batch.known).view(-1, 1, 1)
    relative = (ours - true) / ((ours.detach().abs() + true.abs()) / 2 + floor)
    relative = relative * torch.where(ours < true, _TOO_WIDE, _TOO_NARROW)
    excess = (guess.noise / noise).log()
    return {
        "kernel": ((relative.square() * weight).sum((1, 2)) / weight.sum() + 1e-4).sqrt().mean(),
        "noise": (excess.square() * torch.where(excess < 0, _TOO_LOW, _TOO_HIGH)).mean(),
        "bicubic": F.binary_cross_entropy_with_logits(guess.bicubic, batch.bicubic.to(ours.dtype)),
        "shaken": F.binary_cross_entropy_with_logits(guess.shaken, batch.shaken.to(ours.dtype)),
    }
