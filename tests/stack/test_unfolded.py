"""Without the native kernel, as on a GPU, the compiler sees the solve's own operations."""

import re
from types import SimpleNamespace

import pytest
import torch
from torch._dynamo.backends.common import aot_autograd
from torch._functorch.aot_autograd import make_boxed_func

import fsr_torch as fsr
from fsr_torch.core.autograd import dispatch
from tests.stack.subjects import Bound, assert_same, needs_compiler, pair, picture, run

pytestmark = [needs_compiler, pytest.mark.slow]
WAITS = re.compile("fsr_torch|_local_scalar_dense|nonzero|lift_fresh|linalg|equal")


@pytest.fixture(autouse=True)
def _portable(monkeypatch):
    monkeypatch.setenv("FSR_NATIVE", "0")
    torch.compiler.reset()


class Graphs(list):
    """The forward and backward graphs of what it compiles."""

    def compile(self, function, **options):
        def keep(graph, _):
            self.append(graph)
            return make_boxed_func(graph)

        return torch.compile(function, fullgraph=True, backend=aot_autograd(fw_compiler=keep), **options)

    def count(self, pattern):
        return sum(bool(re.search(pattern, str(node.target))) for graph in self for node in graph.graph.nodes)

    def devices(self):
        values = (node.meta.get("val") for graph in self for node in graph.graph.nodes)
        return {value.device.type for value in values if isinstance(value, torch.Tensor)}


class Given(torch.nn.Module):
    def __init__(self, layer, y):
        super().__init__()
        self.layer, self.y = layer, y

    def forward(self, prior):
        return self.layer(self.y, prior)


def layer():
    return fsr.DataConsistency(fsr.BlurDownsample(torch.rand(5, 4) / 10, 2), 0.02)


@pytest.mark.parametrize("name", ["blur", "resize", "unrolled", "unrolled resize", "converse"])
def test_forward_and_backward_are_one_plain_graph_each(name):
    (model, other), y, graphs = pair(name, "cpu"), picture(), Graphs()
    assert_same(run(graphs.compile(other), y), run(model, y), 2e-4)
    assert len(graphs) == 2
    assert graphs.count(WAITS) == 0


@pytest.mark.parametrize("op", [lambda: fsr.Resize(4), lambda: layer().op], ids=["resize", "blur"])
@torch.no_grad()
def test_the_shipped_network_is_one_graph_with_nothing_on_the_host(op, monkeypatch):
    monkeypatch.delenv("FSR_NATIVE")
    graphs = Graphs()
    graphs.compile(Bound(fsr.pretrained(), op()).to("meta"))(picture().to("meta"))
    assert len(graphs) == 1
    assert graphs.count(WAITS) == 0
    assert graphs.devices() == {"meta"}


def test_every_edit_of_a_kernel_is_seen_without_compiling_again():
    model, y, prior, graphs = layer(), picture(), picture(2, (30, 42)), Graphs()
    compiled = graphs.compile(model)
    kernel = model.op.kernel
    for edit in (str, kernel.mul_, kernel.data.mul_, lambda _: model.load_state_dict(layer().state_dict())):
        edit(0.5)
        assert_same([compiled(y, prior)], [model(y, prior)])
    assert len(graphs) == 1


def test_inductor_builds_it():
    model, y, prior = layer(), picture(), picture(2, (30, 42))
    compiled = torch.compile(model, fullgraph=True, mode="reduce-overhead")
    assert_same(run(Given(compiled, y), prior), run(Given(model, y), prior))


def test_a_new_operator_in_each_call_compiles_once():
    y, prior, graphs = picture(), picture(2, (30, 42)), Graphs()
    compiled = graphs.compile(lambda op: fsr.solve(y, prior, op, 0.02))
    for op in (layer().op for _ in range(4)):
        assert_same([compiled(op)], [fsr.solve(y, prior, op, 0.02)])
    assert len(graphs) == 1


def test_two_layers_keep_their_own_spectra():
    first, second, y, prior = layer(), layer(), picture(), picture(2, (30, 42))

    def both(y):
        return first(y, second(y, prior))

    assert_same([Graphs().compile(both)(y)], [both(y)])


def test_an_edit_within_the_graph_is_seen():
    model, y, prior = layer(), picture(), picture(2, (30, 42))

    def edited(y):
        model.op.kernel.mul_(0.5)
        return model(y, prior)

    compiled = Graphs().compile(edited)
    for _ in range(2):
        assert_same([compiled(y)], [model(y, prior)])


def test_a_free_size_and_the_native_kernel_keep_the_opaque_operator(monkeypatch):
    model, y, prior = layer(), picture(), picture(2, (30, 42))
    free, native = Graphs(), Graphs()
    assert_same([free.compile(model, dynamic=True)(y, prior)], [model(y, prior)])
    monkeypatch.delenv("FSR_NATIVE")
    torch.compiler.reset()
    native.compile(model)(y, prior)
    assert free.count("fsr_torch.solve") == native.count("fsr_torch.solve") == 1


@pytest.mark.parametrize(
    ("name", "capturable"),
    [("blur", True), ("unrolled resize", True), ("converse", True), ("bordered", False)],
)
def test_a_back_end_with_kernels_is_one_operator_which_a_cuda_graph_may_capture(
    name, capturable, monkeypatch
):
    monkeypatch.setattr(dispatch, "backend_on", lambda device: SimpleNamespace(is_traceable=False))
    model, graphs = pair(name, "meta")[1], Graphs()
    run(graphs.compile(model), picture().to("meta"))
    ours = [
        node.target for graph in graphs for node in graph.graph.nodes if "fsr_torch.solve" in str(node.target)
    ]
    assert len(graphs) == 2
    assert {torch.Tag.cudagraph_unsafe not in operator.tags for operator in ours} == {capturable}
