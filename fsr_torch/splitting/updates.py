"""The updates of one splitting u = L x in `admm`.

They keep v = L x + d, where d is the scaled dual, which takes the fewest passes. With the relaxation α:

    u = prox(v)
    x = the closed form, which pulls L x towards 2 u − v
    v = v + α (L x − u)

This is the form of Douglas and Rachford. Half-quadratic splitting pulls L x towards u, and keeps v = L x.
"""

from typing import NamedTuple

import torch
from torch import Tensor

HALF_QUADRATIC = 0.0
"""The relaxation that stands for it."""


class Splitting(NamedTuple):
    image: Tensor
    """L x"""
    u: Tensor
    v: Tensor
    gap: Tensor | None = None
    """L x − u, after a solve."""

    @staticmethod
    def without_dual(image: Tensor) -> "Splitting":
        return Splitting(image, image, image)

    @property
    def dual(self) -> Tensor:
        return self.v - self.image

    def for_solve(self, relaxation: float) -> Tensor:
        return self.u if relaxation == HALF_QUADRATIC else torch.lerp(self.v, self.u, 2)

    def after_solve(self, image: Tensor, relaxation: float) -> "Splitting":
        gap = image - self.u
        v = image if relaxation == HALF_QUADRATIC else self.v.add(gap, alpha=relaxation)
        return Splitting(image, self.u, v, gap)
