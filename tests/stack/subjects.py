"""The networks that every PyTorch tool is tried on, and their eager float32 results on the CPU."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import fsr_torch as fsr
from fsr_torch.support.compat import CAN_COMPILE
from tests import dense

LOW = (15, 21)
needs_compiler = pytest.mark.skipif(not CAN_COMPILE, reason="needs a later torch")


class Network(nn.Module):
    def __init__(self, op):
        super().__init__()
        self.before = nn.Sequential(nn.Conv2d(3, 12, 3, padding=1), nn.Tanh(), nn.PixelShuffle(2))
        self.layer, self.after = fsr.DataConsistency(op, 0.02, learn_mu=True), nn.Conv2d(3, 3, 1)

    def forward(self, y):
        return self.after(self.layer(y, self.before(y)))


class Bound(nn.Module):
    """A model with its operator and noise."""

    def __init__(self, model, op):
        super().__init__()
        self.model, self.op = model, op

    def forward(self, y):
        return self.model(y, self.op, 0.01)


class Record(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        self.calls.append((function.overloadpacket.__name__, tensors))
        return result


def kernel():
    return nn.Parameter(torch.rand(5, 4) / 10)


def unrolled():
    prior = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, 3, 1))
    built_in = fsr.PriorNet(widths=(4, 6), blocks=(1, 0)).prior
    return fsr.UnrolledADMM([prior, built_in])


SUBJECTS = {
    "blur": lambda: Network(fsr.BlurDownsample(kernel(), 2)),
    "bordered": lambda: Network(fsr.BlurDownsample(kernel(), 2, "reflect", offset=1)),
    "resize": lambda: Network(fsr.Resize(2)),
    "unrolled": lambda: Bound(unrolled(), fsr.BlurDownsample(kernel().detach(), 2)),
    "unrolled resize": lambda: Bound(
        fsr.UnrolledADMM(stages=2, widths=(4, 6), blocks=(1, 0), memory=True, keep_flat=True), fsr.Resize(2)
    ),
    "features": lambda: nn.Sequential(nn.Conv2d(3, 3, 1), fsr.ConvInverse2d(3)),
    "converse": lambda: nn.Sequential(nn.Conv2d(3, 3, 1), fsr.Converse2D(3, 3, 4, scale=2, eps=1e-2)),
}
every = pytest.mark.parametrize("name", SUBJECTS)


def pair(name, device):
    """A subject on the CPU, and its copy on the device."""
    model = SUBJECTS[name]()
    return model, copy.deepcopy(model).to(device)


def picture(batch=2, size=LOW):
    return torch.rand(batch, 3, *size)


def run(model, y):
    """The result, and a loss's gradients by y and by every parameter."""
    y = y.detach().requires_grad_()
    x = model(y)
    return x, *torch.autograd.grad(x.float().square().mean(), (y, *model.parameters()))


def assert_same(actual, expected, tolerance=1e-4):
    """Each tensor is near its partner, relative to that one's largest value."""
    for a, b in zip(actual, expected, strict=True):
        assert a.shape == b.shape
        unit = b.abs().max().clamp_min(1e-4)
        dense.assert_near(a.cpu() / unit, b / unit, tolerance)
