"""What a back end computes for a feature layer: padding, prior, solve and crop in one step."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from fsr_torch.core.geometry import extend


class FeatureGeometry(NamedTuple):
    """`scale` and `offset` are as in `BlurDownsample`. y gets `margin` samples of `padding` a side."""

    scale: int
    offset: int
    margin: int
    padding: str

    def start(self, taps: int) -> int:
        """The pixel that the first sample's first tap reads."""
        return self.offset - (taps - 1) // 2

    def sources(self, size: int, device: torch.device | str) -> Tensor:
        """The sample that each position of a padded axis reads. −1 is zero."""
        positions = torch.arange(-self.margin, size + self.margin, device=device)
        sources = extend(positions, size, self.padding)
        return sources.where(sources == positions, -1) if self.padding == "zeros" else sources


class FusedFeatures(Protocol):
    """For a y of one size, (B, C, h, w). The kernel is (1, C, k, k), and μ is (1, C, 1, 1)."""

    def solve(self, y: Tensor, kernel: Tensor, mu: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """x in y's dtype, and whatever the gradients need besides the inputs."""

    def gradients(self, by_x: Tensor, y: Tensor, kernel: Tensor, mu: Tensor, *kept: Tensor) -> list[Tensor]:
        """Those by y, the kernel and μ."""
