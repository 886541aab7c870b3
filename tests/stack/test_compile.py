import subprocess
import sys

import pytest
import torch

import fsr_torch as fsr
from tests.stack.subjects import Network, assert_same, every, needs_compiler, pair, picture, run

pytestmark = [needs_compiler, pytest.mark.slow]


@pytest.fixture(autouse=True)
def _fresh():
    torch.compiler.reset()


@every
def test_one_graph_forward_and_backward(name, device):
    (model, other), y = pair(name, device), picture()
    # Inductor takes many seconds for each, and the solve is the same custom operator in all.
    backend = "inductor" if name in ("blur", "unrolled resize") else "aot_eager"
    compiled = torch.compile(other, fullgraph=True, backend=backend)
    assert_same(run(compiled, y.to(device)), run(model, y))
    with torch.no_grad():
        for tensor in (*model.state_dict().values(), *other.state_dict().values()):
            tensor.mul_(0.9)
    assert_same(run(compiled, y.to(device)), run(model, y))


@every
@torch.no_grad()
def test_changing_sizes_stop_recompiling(name, device):
    model, other = pair(name, device)
    compiled = torch.compile(other, fullgraph=True, backend="aot_eager", dynamic=True)
    with torch._dynamo.config.patch(recompile_limit=1):
        for y in (picture(2, (15, 21)), picture(5, (11, 13)), picture(4, (17, 9))):
            assert_same([compiled(y.to(device))], [model(y)])


def test_operators_and_numbers_may_change_between_calls(device):
    @torch.compile(fullgraph=True, backend="aot_eager")
    def restore(x, op, mu):
        return fsr.solve(op(x), op.adjoint(op(x)), op, mu)

    x = picture(2, (30, 42)).to(device)
    for op, mu in ((fsr.Resize(2), 0.1), (fsr.Resize(1.5), 0.2), (fsr.Resize((3, 2), "box"), 0.3)):
        torch.testing.assert_close(restore(x, op, mu), restore.__wrapped__(x, op, mu))


@pytest.mark.parametrize("padding", ["circular", "replicate"])
def test_a_predicted_kernel_and_the_gradient_transform(padding, device):
    def restore(x, logits):
        op, gradient = fsr.BlurDownsample(logits.softmax(-1) / 3, 2, padding), fsr.Gradient(padding)
        return fsr.solve(op(x), gradient(x) / 2, op, 0.1, gradient)

    compiled = torch.compile(restore, fullgraph=True, backend="aot_eager")
    for _ in range(2):
        inputs = [v.requires_grad_() for v in (picture(2, (10, 14)), torch.randn(2, 1, 3, 3))]
        ours, eager = compiled(*(v.to(device) for v in inputs)), restore(*inputs)
        assert_same(*([x, *torch.autograd.grad(x.square().sum(), inputs)] for x in (ours, eager)), 1e-3)


@pytest.mark.parametrize("undecimated", [False, True])
def test_a_wavelet_compiles_in_pieces_and_maps(undecimated):
    def restore(y):
        return fsr.solve(y, transform(op.adjoint(y)), op, 0.1, transform)

    op, transform, y = fsr.Resize(2), fsr.Wavelet("db2", 1, undecimated), picture()
    assert_same(
        [torch.compile(restore, backend="aot_eager")(y), torch.vmap(restore)(y[None])[0]], [restore(y)] * 2
    )


def test_names_may_first_load_inside_a_graph():
    function = "lambda y: fsr.solve(y, None, fsr.Resize(2), 0.1)"
    call = f"torch.compile({function}, fullgraph=True, backend='eager')(torch.ones(1, 1, 4, 4))"
    code = f"import torch, fsr_torch as fsr; print(round({call}.sum().item()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "64"


def test_under_autocast(device):
    (model, other), y = pair("blur", device), picture()
    with torch.autocast(device.type, torch.bfloat16):
        results = run(torch.compile(other, fullgraph=True, backend="aot_eager"), y.to(device))
    assert_same(results[:2], run(model, y)[:2], 0.1)


class Average(fsr.Degradation):
    def forward(self, x):
        return torch.nn.functional.avg_pool2d(x, 2)

    def adjoint(self, y, size=None):
        return torch.nn.functional.interpolate(y, scale_factor=2) / 4


@pytest.mark.parametrize(
    "function",
    [
        Network(Average()),
        lambda y: fsr.admm(y, fsr.Resize(2), fsr.TotalVariation(0.01), max_iter=2).x,
        lambda y: fsr.solve(y, None, fsr.Resize(2), 0.1, fsr.FilterBank(torch.ones(1, 1, 1))),
        lambda y: fsr.upscale(y, 2, method="gradient"),
    ],
)
def test_the_rest_breaks_the_graph_and_refuses_transforms(function):
    y = picture()
    torch.testing.assert_close(torch.compile(function, backend="aot_eager")(y), function(y))
    with pytest.raises(NotImplementedError, match="call it outside"):
        torch.vmap(function)(y[None])
