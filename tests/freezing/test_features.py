"""The feature layers in other people's code: frozen, exported at any size, and initialised."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.simulated.compare import assert_as_on_the_cpu
from tests.stack.subjects import needs_compiler

sides = st.integers(1, 12)


@pytest.mark.parametrize("mode", ["circular", "replicate", "reflect", "constant", "inverse"])
@given(
    scale=st.integers(1, 4), taps=st.integers(1, 6), margin=st.integers(0, 3), size=st.tuples(sides, sides)
)
def test_a_frozen_layer_is_the_layer(mode, scale, taps, margin, size):
    layer = fsr.ConvInverse2d(3, scale, kernel_size=taps)
    layer = layer if mode == "inverse" else fsr.Converse2D(3, 3, taps, scale, margin, mode)
    y = dense.rand(2, 3, *size)
    expected = layer.double()(y)
    dense.assert_near(fsr.freeze(layer)(y), expected, 1e-10)
    dense.assert_near(fsr.freeze(layer.float())(y.float()), expected, 1e-4)


def block():
    shared = fsr.Converse2D(4, 4, 3)
    return nn.Sequential(nn.Conv2d(3, 4, 1), shared, nn.GELU(), shared, fsr.ConvInverse2d(4, 2)).eval()


@needs_compiler
@torch.no_grad()
def test_a_network_of_them_exports_at_any_size():
    onnxruntime = pytest.importorskip("onnxruntime")
    model = block()
    example, sizes = (torch.rand(2, 3, 10, 14),), ({0: "batch", 2: "height", 3: "width"},)
    program = torch.onnx.export(fsr.freeze(model), example, dynamic_shapes=sizes, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for shape in [(1, 3, 7, 33), (3, 3, 64, 20)]:
        y = torch.rand(shape)
        (found,) = session.run(None, {session.get_inputs()[0].name: y.numpy()})
        dense.assert_near(torch.from_numpy(found), model(y), 1e-4)
    assert isinstance(model[1], fsr.Converse2D)


def test_a_frozen_layer_on_the_simulated_accelerator():
    assert_as_on_the_cpu(lambda y, layer: layer(y), torch.rand(1, 4, 6, 5), fsr.freeze(fsr.ConvInverse2d(4)))


def test_an_initialiser_that_goes_by_the_name_of_a_class():
    def initialise(module):
        if "Conv" in type(module).__name__:
            nn.init.orthogonal_(module.weight.data, gain=0.2)
            if module.bias is not None:
                module.bias.data.zero_()

    model = block()
    keys, before = list(model.state_dict()), model[4].kernel
    model.apply(initialise)
    assert list(model.state_dict()) == keys
    assert not torch.equal(model[4].kernel, before)
    dense.assert_near(model[4](torch.ones(1, 4, 5, 5)), torch.ones(1, 4, 10, 10), 1e-5)
