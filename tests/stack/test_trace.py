"""`torch.jit.trace`, which counters of operations use."""

import pytest
import torch
from torch import nn

import fsr_torch as fsr
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
BELL, SHAKE = fsr.kernels.gaussian(5, 1.0), fsr.kernels.motion(5, 4, 30)
OPERATORS = {
    "resize": lambda: fsr.Resize(1.5),
    "reflect": lambda: fsr.BlurDownsample(BELL, 2, "reflect"),
    "shake": lambda: fsr.BlurDownsample(SHAKE, 2, "valid"),
    "mosaic": lambda: fsr.Mosaic("RGGB") @ fsr.BlurDownsample(BELL, 2),
}
CALLS = {
    "product": lambda own, x: own.op.adjoint(own.op(x)),
    "solve": lambda own, x: fsr.solve(own.op(x), None, own.op, 0.01),
    "network": lambda own, x: own.network(own.op(x), own.op, 0.02),
    "features": lambda own, x: own.layer(own.op(x).expand(-1, 3, -1, -1)),
}


class Own(nn.Module):
    def __init__(self, op, call):
        super().__init__()
        self.op, self.call = op, call
        self.network, self.layer = fsr.pretrained("unrolled"), fsr.ConvInverse2d(3)

    def forward(self, x):
        return self.call(self, x)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", OPERATORS)
def test_a_trace_gives_the_result_for_another_picture(name, call):
    module, (x, other) = Own(OPERATORS[name](), CALLS[call]), torch.rand(2, 1, 3, 12, 16)
    dense.assert_near(torch.jit.trace(module, x, check_trace=False)(other), module(other), 1e-4)
