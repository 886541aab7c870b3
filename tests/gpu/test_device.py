"""What users do on a GPU, with TF32 at its defaults, against the CPU in float64."""

import copy
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch
from torch import nn

import fsr_torch as fsr
from fsr_torch.cli import main
from tests import dense
from tests.core.test_solvers import CASES, SIZE
from tests.stack.subjects import SUBJECTS, assert_same, needs_compiler, pair, picture, run

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:triton", "ignore::RuntimeWarning:triton")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
closed = pytest.mark.parametrize("name", ["blur", "resize", "converse"])


@pytest.mark.usefixtures("any_backend")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_every_kind_of_solve_and_its_gradients(case, device):
    def solved(device, dtype):
        modules = [copy.deepcopy(m or nn.Identity()).to(device, dtype) for m in (case.op, case.transform)]
        learned = [t.requires_grad_() for m in modules for t in m.buffers() if t.is_floating_point()]
        truth, estimate, weight = inputs = [t.to(device, dtype).requires_grad_() for t in (x, prior, mu)]
        op, transform = modules
        y = dense.each(torch.sin, op(truth))
        confidence = (y > 0.3).to(dtype) if case.weights == "confidence" else None
        result = fsr.solve(
            y, transform(estimate), op, weight, case.transform and transform, confidence=confidence
        )
        gradients = torch.autograd.grad(result.sin().sum(), inputs + learned, allow_unused=True)
        return result, *[gradient for gradient in gradients if gradient is not None]

    x, prior = torch.rand(2, 1, case.channels, *SIZE)
    shape = {"channels": (case.channels, 1, 1), "map": (1, 1, *SIZE)}.get(case.weights, ())
    mu = 0.05 + torch.rand(shape) / 10
    found, exact = solved(device, torch.float32), solved("cpu", torch.float64)
    assert_same(found[:1], exact[:1], 1e-4)
    assert_same(found, exact, 2e-3)


@pytest.mark.usefixtures("any_backend")
@pytest.mark.parametrize("padding", ["circular", "reflect"])
def test_a_volume_and_total_variation(padding, device):
    op = fsr.BlurDownsample(fsr.kernels.gaussian((3, 3, 3), 0.8), (1, 2, 2), padding)
    y = torch.rand(1, 1, 6, 8, 10)

    def both(y, op):
        return fsr.solve(y, None, op, 0.05), fsr.admm(y, op, fsr.TotalVariation(0.01), max_iter=3, tol=0).x

    assert_same(both(y.to(device), copy.deepcopy(op).to(device)), both(y, op), 1e-3)


@closed
@pytest.mark.usefixtures("backend")
def test_autocast(name, device):
    (model, other), y = pair(name, device), picture(1, (4, 6))
    for _ in range(2):
        with torch.autocast(device.type, torch.bfloat16):
            found = run(other, y.to(device))
        assert_same(found[:2], run(model, y)[:2], 0.05)


@needs_compiler
@closed
@pytest.mark.slow
@pytest.mark.usefixtures("backend", "tf32")
def test_compiled_into_one_graph_that_sees_edits(name, device):
    (model, other), y = pair(name, device), picture(1, (4, 6))
    options = {"mode": "reduce-overhead"} if device.type == "cuda" else {"backend": "aot_eager"}
    compiled = torch.compile(other, fullgraph=True, **options)
    for _ in range(3):  # a CUDA graph is warmed, recorded and replayed
        torch.compiler.cudagraph_mark_step_begin()
        assert_same(run(compiled, y.to(device)), run(model, y), 2e-4)
        for parameter in (*model.parameters(), *other.parameters()):
            parameter.data.mul_(0.9)


@needs_cuda
@pytest.mark.parametrize("name", [name for name in SUBJECTS if name != "bordered"])
@pytest.mark.usefixtures("backend", "tf32")
@torch.no_grad()
def test_a_cuda_graph_follows_its_input_and_its_kernel(name, device):
    (model, other), y, graph = pair(name, device), picture(), torch.cuda.CUDAGraph()
    static = picture().to(device)
    other(static)
    with torch.cuda.graph(graph):
        x = other(static)
    static.copy_(y)
    for tensor in (*model.state_dict().values(), *other.state_dict().values()):
        tensor.mul_(0.9)
    graph.replay()
    assert_same([x], [model(y)])


@needs_cuda
@pytest.mark.parametrize("name", ["blur", "resize", "bordered", "converse"])
@pytest.mark.usefixtures("backend", "tf32")
@torch.no_grad()
def test_two_streams_share_a_module(name, device):
    (model, other), inputs = pair(name, device), [picture(size=(40, 56)) for _ in range(4)]
    streams, moved, found = [torch.cuda.Stream(), torch.cuda.Stream()], [y.to(device) for y in inputs], []
    busy = torch.rand(8192, 8192, device=device)
    torch.cuda.synchronize()
    with torch.cuda.stream(streams[0]):
        busy @ busy  # so the second stream would overtake what the first one builds
    for i, y in enumerate(moved):
        with torch.cuda.stream(streams[i % 2]):
            found.append(other(y))
    torch.cuda.synchronize()
    assert_same(found, map(model, inputs))


def write_tiff(path, x):
    """Unlike a PNG, it is read without imagecodecs."""
    tifffile.imwrite(
        path, (255 * x[0].clamp(0, 1)).round().byte().permute(1, 2, 0).numpy(), photometric="rgb"
    )


@pytest.mark.usefixtures("any_backend")
def test_a_lightning_fit(device, photo, tmp_path):
    lightning = pytest.importorskip("lightning")
    from fsr_torch.lightning import PictureData, SuperResolution

    network = fsr.UnrolledADMM(stages=2, widths=(4,), blocks=(1,))
    before = copy.deepcopy(network.state_dict())
    module = SuperResolution(network, optimizer=torch.optim.AdamW)
    write_tiff(tmp_path / "photo.tif", photo)
    data = PictureData(tmp_path, patch_size=24, batch_size=4, steps_per_epoch=6, validation_batches=1)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = lightning.Trainer(
        accelerator=device.type, devices=1, max_epochs=1, default_root_dir=tmp_path, **quiet
    )
    with mock.patch.object(
        module, "_folder", return_value=None
    ):  # its samples are PNGs, which need imagecodecs
        trainer.fit(module, data)
    assert trainer.callback_metrics["val_psnr"] > 15
    assert not all(torch.equal(before[name], value.cpu()) for name, value in network.state_dict().items())


@pytest.mark.usefixtures("any_backend")
def test_fsr_upscale(device, photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tiff("in.tif", fsr.Resize(4)(photo))
    for name, where, switch in (("found", device, None), ("expected", "cpu", "")):
        if switch is not None:
            monkeypatch.setenv("FSR_NATIVE", switch)
        with pytest.raises(SystemExit, match="0"):
            main(f"upscale in.tif -s 4 -o {name}.tif --device {where}".split())
    found, expected = (tifffile.imread(f"{name}.tif").astype(int) for name in ("found", "expected"))
    assert found.shape == (192, 192, 3)
    assert np.abs(found - expected).max() <= 1
