"""What an accelerator keeps between calls: it sees every edit, and is safe under streams and CUDA graphs."""

import copy

import pytest
import torch
from torch import nn

import fsr_torch as fsr
from fsr_torch.core import constants
from fsr_torch.support import cache
from tests import dense
from tests.accelerator import DEVICE, Accelerator
from tests.stack.subjects import assert_same

pytestmark = pytest.mark.usefixtures("tf32")


def blur(padding="circular", separable=False):
    return fsr.BlurDownsample(fsr.kernels.gaussian(5, 1.0) if separable else torch.rand(3, 3) / 4, 2, padding)


def convolution():
    return nn.Conv2d(3, 4, 3, 2, 1, padding_mode="circular", bias=False).requires_grad_(False)


LAYERS = {
    "circular": lambda: fsr.DataConsistency(blur(), 0.05),
    "separable": lambda: fsr.DataConsistency(blur("reflect", separable=True), 0.05),
    "borders": lambda: fsr.DataConsistency(blur("reflect"), 0.05),
    "mosaic": lambda: fsr.DataConsistency(fsr.Mosaic("RGGB") @ blur(), torch.rand(3, 1, 1) / 10 + 0.02),
    "frames": lambda: fsr.DataConsistency(fsr.Frames(torch.rand(3, 3) / 4, 2, torch.rand(2, 2)), 0.05),
    "varying": lambda: fsr.DataConsistency(fsr.VaryingBlur(torch.rand(2, 2, 3, 3) / 4, 2), 0.05),
    "function": lambda: fsr.DataConsistency(fsr.Periodic(convolution(), 2, 3), 0.05),
    "filters": lambda: fsr.DataConsistency(blur(), 0.05, transform=fsr.FilterBank(torch.randn(3, 2, 2))),
    "features": lambda: fsr.Converse2D(3, 3, 3, eps=0.05).requires_grad_(False),
}


def restored(layer, x):
    if isinstance(layer, fsr.Converse2D):
        return layer(x)
    prior = x.flip(3) if layer.transform is None else layer.transform(x.flip(3))
    return layer(layer.op(x), prior)


@pytest.mark.parametrize("name", LAYERS)
def test_an_edit_that_leaves_no_trace_is_seen(name):
    layer, x = LAYERS[name](), torch.rand(1, 3, 8, 12)
    with Accelerator():
        moved = copy.deepcopy(layer).to(DEVICE)
        for tensor, twin in zip(moved.state_dict().values(), layer.state_dict().values(), strict=True):
            for _ in range(2):
                restored(moved, x.to(DEVICE))
            tensor.held.mul_(0.7)  # as `.data` or a fused optimiser does, past the version counter
            twin.mul_(0.7)
            assert_same([restored(moved, x.to(DEVICE)).cpu()], [restored(layer, x)])


@pytest.mark.parametrize(("name", "waits"), [("circular", 0), ("separable", 1)])
def test_an_operator_that_was_moved_for_inference_costs_no_more(name, waits):
    with Accelerator() as accelerator, torch.inference_mode():
        layer, x = LAYERS[name]().to(DEVICE), torch.rand(1, 3, 8, 12).to(DEVICE)
        y = layer.op(x)
        for _ in range(3):
            accelerator.reset()
            layer(y, x)
    assert (accelerator.uploads, accelerator.synchronisations) == (0, waits)


def test_a_new_resize_uploads_nothing():
    with Accelerator() as accelerator:
        y = torch.rand(1, 3, 7, 9).to(DEVICE)
        for _ in range(2):
            accelerator.reset()
            fsr.solve(y, None, fsr.Resize(3), 0.1)
    assert (accelerator.uploads, accelerator.synchronisations) == (0, 0)


@pytest.mark.parametrize("tf32", [True], indirect=True)
def test_tf32_does_not_spoil_a_periodic_function():
    def both(op, x):
        y = op(x)
        return y, fsr.solve(y, x.flip(3), op, 1e-3)

    op, x = fsr.Periodic(convolution(), 2, 3), torch.rand(1, 3, 8, 12)
    with Accelerator(float64=True):
        found = [t.cpu() for t in both(copy.deepcopy(op).to(DEVICE), x.to(DEVICE))]
    for result, exact in zip(found, both(op.double(), x.double()), strict=True):
        dense.assert_near(result, exact, 3e-6)


def test_each_stream_builds_its_own(monkeypatch):
    store, found = cache.Cache(), []
    for stream in (1, 2, 1):
        monkeypatch.setattr(cache, "stream_of", lambda x, stream=stream: stream)
        found.append(store.get(torch.empty(0), "key", object))
    assert found[0] is found[2] is not found[1]


@pytest.fixture
def capture(monkeypatch):
    """A function after which the caches take it that a graph is being captured, on a stream of its own."""

    def begin():
        monkeypatch.setattr(cache, "stream_of", lambda x: "capturing")
        for module in (cache, constants, "fsr_torch.closed_form.repeat", "fsr_torch.core.solvers.problem"):
            monkeypatch.setattr(f"{getattr(module, '__name__', module)}.is_capturing", lambda: True)

    return begin


def test_what_a_graph_captured_outlives_the_cache_and_what_it_built_is_not_kept(capture, monkeypatch):
    store, x = cache.Cache(), torch.empty(0)
    warm = store.get(x, "warm", object)
    capture()
    assert store.get(x, "warm", object) is warm
    unfilled = store.get(x, "cold", object)
    monkeypatch.undo()
    assert store.get(x, "cold", object) is not unfilled
    for key in range(20):
        store.get(x, key, object)
    assert [value for _, value in store._pinned.values()] == [warm]


@pytest.mark.parametrize("name", ["circular", "separable", "mosaic", "features"])
def test_a_captured_solve_never_waits_and_either_follows_an_edit_or_fails(name, capture):
    layer, x = LAYERS[name](), torch.rand(1, 3, 8, 12)
    with Accelerator() as accelerator:
        moved, on_device = copy.deepcopy(layer).to(DEVICE), x.to(DEVICE)
        restored(moved, on_device)
        capture()
        accelerator.reset()
        restored(moved, on_device)
        assert (accelerator.uploads, accelerator.synchronisations) == (0, 0)

        for module in (moved, layer):
            (module.weight if name == "features" else next(module.op.buffers())).mul_(0.7)
        if name in ("circular", "features"):
            assert_same([restored(moved, on_device).cpu()], [restored(layer, x)])
        else:
            with pytest.raises(RuntimeError, match="capture the graph again"):
                restored(moved, on_device)
