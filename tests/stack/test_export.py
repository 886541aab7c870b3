import io

import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fsr_torch as fsr
from tests import dense
from tests.stack.subjects import SUBJECTS, Bound, assert_same, every, needs_compiler, pair, picture

pytestmark = [needs_compiler, pytest.mark.slow]
BATCH = ({0: torch.export.Dim("batch")},)


@every
@pytest.mark.parametrize("strict", [False, True])
def test_export_saves_and_loads_without_our_operators(name, strict, device):
    (model, other), file = pair(name, device), io.BytesIO()
    program = torch.export.export(other, (picture().to(device),), dynamic_shapes=BATCH, strict=strict)
    assert not any("fsr_torch" in str(node.target) for node in program.graph.nodes)
    if not (strict and name == "bordered"):  # torch cannot save a loop from a strict export
        torch.export.save(program, file)
        program = torch.export.load(io.BytesIO(file.getvalue()))
    loaded = program.module()
    for y in (picture(1), picture(5)):
        assert_same([loaded(y.to(device)), other(y.to(device))], [model(y)] * 2)


def in_onnx(model, y):
    program = torch.onnx.export(model.eval(), (y,), dynamic_shapes=BATCH, input_names=["y"], verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    return lambda y: torch.from_numpy(session.run(None, {"y": y.numpy()})[0])


@every
def test_onnx(name):
    model = SUBJECTS[name]()
    runtime = in_onnx(model, picture())
    for y in (picture(1), picture(3)):
        torch.testing.assert_close(runtime(y), model(y), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "op"),
    [("unrolled", fsr.Resize(4)), ("prior", fsr.BlurDownsample(fsr.kernels.motion(9, 8, 30), 3))],
)
def test_the_shipped_networks_in_onnx(name, op, photo):
    model = Bound(fsr.pretrained(name), op)
    y = op(torch.cat([photo, photo.mT, 1 - photo])[..., :120, :168])
    torch.testing.assert_close(in_onnx(model, y[:2])(y), model(y), atol=1e-4, rtol=0)


class Solve(torch.nn.Module):
    def forward(self, y, prior, kernel):
        return fsr.solve(y, prior, fsr.BlurDownsample(kernel, self.scale, self.padding), 0.05)


@settings(max_examples=5)
@given(st.sampled_from(dense.PADDINGS), st.sampled_from([(1, 2), (3, 2), (2, 1, 2)]), st.integers(5, 7))
def test_the_exported_solve_is_the_dense_one(padding, scale, n):
    module, size = Solve(), (6, n, 4)[: len(scale)]
    module.scale, module.padding = scale, padding
    prior, kernel = dense.rand(2, 1, *size), dense.rand(2, 1, *(4, 3, 2)[: len(scale)]) / 6
    y = torch.rand_like(fsr.BlurDownsample(kernel, scale, padding)(prior))
    x = torch.export.export(module, (y, prior, kernel)).module()(y, prior, kernel)
    dense.assert_near(x, dense.solve(y, prior, dense.blur_matrix(kernel, size, scale, padding), 0.05), 1e-9)


def test_a_dynamic_size_is_refused():
    with pytest.raises(ValueError, match="only the batch can be dynamic"):
        torch.export.export(
            SUBJECTS["resize"](), (picture(),), dynamic_shapes=({2: torch.export.Dim.DYNAMIC},)
        )
