"""No network or proximal map may change y, or the result, by working in place."""

import pytest
import torch
from torch import nn

import fsr_torch as fsr

OP = fsr.Resize(2)


class Scaling(nn.Module):
    """It works on 8-bit levels, as RCAN does."""

    def __init__(self, in_place, scale=1):
        super().__init__()
        self.in_place, self.scale = in_place, scale

    def forward(self, x):
        x = x.mul_(255) if self.in_place else x * 255
        return nn.functional.interpolate(nn.functional.avg_pool2d(x, 3, 1, 1), scale_factor=self.scale) / 255


class Restorer(Scaling):
    def forward(self, y, op, noise):
        return super().forward(y)


class Shrinking(fsr.Regularizer):
    def __init__(self, in_place):
        super().__init__(0.1)
        self.in_place = in_place

    def prox(self, v, step):
        return v.div_(1 + step) if self.in_place else v / (1 + step)


class Squared(fsr.Fidelity):
    def __init__(self, in_place):
        super().__init__()
        self.in_place = in_place

    def prox(self, v, y, step):
        return v.add_(y.mul_(step)).div_(1 + step) if self.in_place else (v + y * step) / (1 + step)


WAYS = {
    "Consistent": lambda y, in_place: fsr.Consistent(Scaling(in_place, 2))(y, OP),
    "PriorNet": lambda y, in_place: fsr.PriorNet(Scaling(in_place))(y, OP),
    "UnrolledADMM": lambda y, in_place: fsr.UnrolledADMM(Scaling(in_place), 3)(y, OP),
    "upscale": lambda y, in_place: fsr.upscale(y, 2, weights=Restorer(in_place, 2)),
    "denoiser": lambda y, in_place: fsr.admm(y, OP, fsr.PlugAndPlay(Scaling(in_place)), max_iter=3).x,
    "prox": lambda y, in_place: fsr.admm(y, OP, Shrinking(in_place), max_iter=3).x,
    "fidelity": lambda y, in_place: (
        fsr.admm(y, OP, Shrinking(False), max_iter=3, fidelity=Squared(in_place)).x
    ),
}


@pytest.mark.parametrize("name", WAYS)
@torch.no_grad()
def test_working_in_place_changes_nothing(name):
    y = torch.rand(1, 3, 12, 10)
    given = y.clone()
    torch.manual_seed(1)
    found = WAYS[name](given, True)
    assert torch.equal(given, y)
    torch.manual_seed(1)
    torch.testing.assert_close(found, WAYS[name](y, False))
