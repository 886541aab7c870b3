import copy

import torch
from torch import Tensor, nn

from tests.accelerator import DEVICE, Accelerator, Simulated
from tests.stack.subjects import assert_same


def run(function, arguments, device):
    """The result, and its gradients by every floating-point tensor and parameter among the arguments."""
    moved = [copy.deepcopy(a).to(device) if isinstance(a, (Tensor, nn.Module)) else a for a in arguments]
    inputs = [a.requires_grad_() for a in moved if isinstance(a, Tensor) and a.is_floating_point()]
    inputs += [p for a in moved if isinstance(a, nn.Module) for p in a.parameters()]
    x = function(*moved)
    assert isinstance(x, Simulated) == (device == DEVICE)
    gradients = torch.autograd.grad(x.sin().sum(), inputs, allow_unused=True) if x.requires_grad else ()
    return [t.detach().cpu() for t in (x, *gradients) if t is not None]


def assert_as_on_the_cpu(function, *arguments, tolerance=1e-4):
    """From the first call on: the modules are fresh copies."""
    with Accelerator():
        found = run(function, arguments, DEVICE)
    assert_same(found, run(function, arguments, "cpu"), tolerance)
