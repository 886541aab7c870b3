"""Plug-and-play with somebody's denoiser, on the schedule of DPIR (Zhang et al. 2021)."""

import torch
from torch import Tensor

from fsr_torch.models.conditions import ROUNDING
from fsr_torch.models.foreign import ForeignNetwork
from fsr_torch.models.half_quadratic import HalfQuadratic, LevelRule
from fsr_torch.splitting.regularizers import DPIR_WEIGHT
from fsr_torch.support.checks import real, whole

_FIRST_LEVEL = 49 / 255
_LEAST_NOISE = 0.255 / 255
_ROUNDS, _ROUNDS_AT_ONE_LEVEL = 24, 12
_DENOISED_ERROR = 0.05
"""Roughly how far a denoiser of one level leaves x off. It did best on the Kodak pictures."""

_DENOISERS = ("DnCNN", "DRUNet", "SCUNet")
"""These architectures are taken for denoisers whatever their weights do."""
_TRIED_LEVELS = (10, 15, 25, 35, 50)
"""In 255ths. A file does not say what noise its denoiser was trained for, so it is tried on each."""
_USUAL_LEVEL = 25 / 255
_TRIAL = 48
"""The side of the trial picture."""
_MOST_LEFT = 0.25
"""A denoiser leaves at most this share of the noise on flat grey."""


class FallingLevels(LevelRule):
    """The denoiser's level falls geometrically to y's noise, and μ follows (noise / level)².

    Args:
        level: For a denoiser that cannot be told a level, the one that it removes. It then stays there,
            and smooths more than a clean y needs. So one more solve brings the detail back.
    """

    def __init__(self, level: float | None) -> None:
        super().__init__()
        self.level = level
        self.rounds = _ROUNDS if level is None else _ROUNDS_AT_ONE_LEVEL

    def stages(self, noise: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        rounds = whole("rounds", self.rounds)
        if self.level is None:
            progress = torch.linspace(0, 1, rounds, dtype=noise.dtype, device=noise.device)
            levels = _FIRST_LEVEL * (noise.clamp_min(scale / 255) / _FIRST_LEVEL) ** progress
        else:
            levels = noise.new_full((len(noise), rounds), real("level", self.level, above=0))
        mu = DPIR_WEIGHT * (noise.clamp_min(_LEAST_NOISE) / levels).square()
        if self.level is not None:
            mu = torch.cat([mu, (noise.square() + ROUNDING**2) / _DENOISED_ERROR**2], 1)
        return mu, levels

    def extra_repr(self) -> str:
        return f"level={self.level}, rounds={self.rounds}"


def plug_and_play(network: ForeignNetwork) -> HalfQuadratic | None:
    """None unless it is a denoiser."""
    if network.scale > 1:
        return None
    if network.takes_level:
        return HalfQuadratic(network, FallingLevels(None))
    level = _removed_level(network)
    if level is None and network.architecture not in _DENOISERS:
        return None
    return HalfQuadratic(network, FallingLevels(level or _USUAL_LEVEL), ends_with_solve=True)


@torch.no_grad()
def _removed_level(network: ForeignNetwork) -> float | None:
    """The strongest white noise that it removes from flat grey, if it removes any."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(1, network.channels, _TRIAL, _TRIAL, generator=generator, device="cpu")
    for level in reversed(_TRIED_LEVELS):
        added = noise * level / 255
        if (network(0.5 + added) - 0.5).norm() <= _MOST_LEFT * added.norm():
            return level / 255
    return None
