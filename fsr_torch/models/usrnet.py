"""USRNet and USRGAN (Zhang et al. 2020). The layers have the names that their files use."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.models.convolution import convolve
from fsr_torch.models.half_quadratic import HalfQuadratic, LevelRule
from fsr_torch.models.own_format import filled_with
from fsr_torch.support.compat import weight_dtype
from fsr_torch.support.tensors import corner, rounded_up

LEVELS = 3
"""How often the U-Net halves the picture."""
_LEAST = 1e-6
"""Added to each μ and level."""


def is_usrnet(state: Mapping[str, Any]) -> bool:
    return "p.m_head.weight" in state and "h.mlp.0.weight" in state


def usrnet(state: Mapping[str, Tensor]) -> HalfQuadratic:
    """The network with these tensors, whose shapes tell its widths, blocks and stages."""

    def build() -> HalfQuadratic:
        blocks = next(n for n in count() if f"p.m_body.{n}.res.0.weight" not in state)
        halvings = [f"p.m_down{level + 1}.{blocks}" for level in range(LEVELS)]
        widths = [len(state[f"{layer}.weight"]) for layer in ("p.m_head", *halvings)]
        outputs, hidden = state["h.mlp.4.weight"].shape[:2]
        prior = ResUNet(len(state["p.m_tail.weight"]), widths, blocks)
        return HalfQuadratic(prior, HyperNetwork(hidden, outputs // 2))

    return filled_with(state, build)


class HyperNetwork(LevelRule):
    """Maps the noise and the scale to each stage's μ and level, which the paper calls α and β."""

    starts_from_nearest = True

    def __init__(self, hidden: int, stages: int) -> None:
        super().__init__()
        self.mlp = nn.Sequential(
            nn.Conv2d(2, hidden, 1),
            nn.ReLU(),
            nn.Conv2d(hidden, hidden, 1),
            nn.ReLU(),
            nn.Conv2d(hidden, 2 * stages, 1),
        )

    def stages(self, noise: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        inputs = torch.cat([noise, torch.full_like(noise, scale)], 1)
        outputs = self.mlp(inputs[..., None, None].to(weight_dtype(self, noise)))
        mu, levels = (F.softplus(outputs.flatten(1).to(noise.dtype)) + _LEAST).chunk(2, 1)
        return mu, levels


class ResUNet(nn.Module):
    """Denoises pictures (B, channels, H, W), given each one's level as one more channel."""

    def __init__(self, channels: int, widths: Sequence[int], blocks: int) -> None:
        super().__init__()
        self.channels = channels
        self.m_head = _three_by_three(channels + 1, widths[0])
        for level in range(LEVELS):
            halve = nn.Conv2d(widths[level], widths[level + 1], 2, 2, bias=False)
            self.add_module(f"m_down{level + 1}", _Layers(*_blocks(widths[level], blocks), halve))
        self.m_body = _Layers(*_blocks(widths[-1], blocks))
        for level in reversed(range(LEVELS)):
            double = nn.ConvTranspose2d(widths[level + 1], widths[level], 2, 2, bias=False)
            self.add_module(f"m_up{level + 1}", _Layers(double, *_blocks(widths[level], blocks)))
        self.m_tail = _three_by_three(widths[0], channels)

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        level_map = level.view(-1, 1, 1, 1).expand_as(x[:, :1])
        padded = rounded_up(torch.cat([x, level_map], 1), 2**LEVELS)
        features = self._with_those_below(1, convolve(self.m_head, padded))
        return corner(convolve(self.m_tail, features), x.shape[2:]).contiguous()

    def _with_those_below(self, level: int, features: Tensor) -> Tensor:
        if level > LEVELS:
            return features + self.m_body(features)
        coarse = self._with_those_below(level + 1, getattr(self, f"m_down{level}")(features))
        return features + getattr(self, f"m_up{level}")(coarse)


class _Layers(nn.Sequential):
    def forward(self, features: Tensor) -> Tensor:
        for layer in self:
            features = layer(features) if isinstance(layer, _Block) else convolve(layer, features)
        return features


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.res = nn.ModuleDict({"0": _three_by_three(width, width), "2": _three_by_three(width, width)})

    def forward(self, features: Tensor) -> Tensor:
        return convolve(self.res["2"], convolve(self.res["0"], features, rectify=True), plus=features)


def _blocks(width: int, count: int) -> list[nn.Module]:
    return [_Block(width) for _ in range(count)]


def _three_by_three(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
