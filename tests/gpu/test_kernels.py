"""The Triton kernels against dense matrices and the portable form in float64."""

import copy
import json
import os
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils._pytree import tree_leaves

import fsr_torch as fsr
from fsr_torch.core import backends
from tests import dense
from tests.stack.subjects import assert_same
from tests.strategies import blurs

pytestmark = [
    pytest.mark.usefixtures("triton"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning:triton", "ignore::RuntimeWarning:triton"),
]
few = settings(max_examples=min(settings().max_examples, 12) if settings().max_examples < 100 else 100)


@contextmanager
def launches():
    """Counts the kernels by name, and notes the `addresses` of their tensors."""
    from triton.runtime.jit import KernelInterface

    counts, original = Counter(), KernelInterface.__getitem__
    counts.addresses = set()

    def counted(kernel, grid):
        counts[kernel.fn.__name__] += 1

        def launch(*arguments, **options):
            counts.addresses |= {x.data_ptr() for x in tree_leaves(arguments) if isinstance(x, torch.Tensor)}
            original(kernel, grid)(*arguments, **options)

        return launch

    with mock.patch.object(KernelInterface, "__getitem__", counted):
        yield counts


def scattered(x):
    """The same values, with no axis contiguous."""
    return torch.stack([x.mT, x.mT], -1).contiguous()[..., 0].mT


def channels_last(x):
    return x.contiguous(memory_format=torch.channels_last)


def with_gradients(module, inputs, device, dtype, arrange=torch.clone):
    """The result, and a loss's gradients by the inputs and the parameters."""
    module = copy.deepcopy(module).to(device, dtype)
    inputs = [arrange(x.to(device, dtype)).requires_grad_() for x in inputs]
    x = module(*inputs)
    return x, *torch.autograd.grad(x.sin().sum(), [*inputs, *module.parameters()])


def assert_as_in_float64(module, inputs, device, arrange=torch.clone, tolerance=1e-5):
    """Returns the launches."""
    with launches() as counts:
        found = with_gradients(module, inputs, device, torch.float32, arrange)
    assert_same(found, with_gradients(module, inputs, "cpu", torch.float64), tolerance)
    return counts


def layer(op, mu=0.05):
    return fsr.DataConsistency(op, mu, learn_mu=True)


def blur(*shape, scale=2, padding="circular", offset=0):
    kernel = torch.rand(shape)
    return fsr.BlurDownsample(
        nn.Parameter(kernel / kernel.sum((-2, -1), keepdim=True)), scale, padding, offset
    )


@pytest.mark.parametrize("padding", dense.BLUR_PADDINGS)
@few
@given(data=st.data(), arrange=st.sampled_from([torch.clone, scattered, channels_last]))
def test_the_products_are_those_of_the_dense_matrix(padding, device, data, arrange):
    case = data.draw(blurs(padding, divisible=data.draw(st.booleans()), axes=(2,)))
    op, a, x = case.op(torch.float32), case.matrix(), torch.rand(case.shape)
    w = torch.rand_like(case.op()(x.double())).float()
    on_device = copy.deepcopy(op).to(device)
    dense.assert_near(on_device(arrange(x.to(device))).cpu(), dense.product(a, x), 1e-6)
    found = on_device.adjoint(arrange(w.to(device)), x.shape[2:]).cpu()
    dense.assert_near(found, dense.product(a.mT, w), 1e-6)
    op.kernel = nn.Parameter(op.kernel)
    assert_as_in_float64(op, [x], device, arrange)


@pytest.mark.parametrize("padding", dense.BLUR_PADDINGS)
def test_pictures_of_several_tiles(padding, device):
    op = blur(9, 5, scale=(1, 2), padding=padding)
    counts = assert_as_in_float64(op, [torch.rand(1, 1, 26, 140)], device)
    assert counts == Counter(
        blur=1, adjoint=1, gradient=1, _fold=padding in ("reflect", "replicate", "symmetric")
    )


@few
@given(blurs(axes=(2,)), st.floats(-4, 1))
def test_the_solve_is_the_dense_one(device, case, exponent):
    prior, mu = torch.rand(case.shape), 10**exponent
    y = torch.rand_like(case.op()(prior.double())).float()
    op = case.op(torch.float32).to(device)
    for _ in range(2):  # the second call skips the checks
        x = fsr.solve(y.to(device), prior.to(device), op, mu).cpu()
        dense.assert_near(x, dense.solve(y, prior, case.matrix(), mu), 3e-5)


@pytest.mark.parametrize("lead", [(), (2, 1), (1, 2), (2, 2)])
def test_the_gradients_of_a_solve(lead, device):
    module = layer(blur(*lead, 4, 3, scale=(2, 3), offset=1), torch.rand(2, 1, 1) / 10 + 0.01)
    inputs = torch.rand(2, 2, 9, 5), torch.rand(2, 2, 18, 15)
    counts = assert_as_in_float64(module, inputs, device, scattered)
    assert counts == {"blur": 2, "gram": 2, "adjoint": 2, "gradient": 1}


def test_a_tiny_mu_costs_no_more_digits_than_in_the_portable_form(device, monkeypatch):
    op, prior = fsr.BlurDownsample(fsr.kernels.gaussian(13, 2.0), 2), torch.rand(1, 1, 24, 28)
    y = op(torch.rand_like(prior))
    exact = fsr.solve(y.double(), prior.double(), copy.deepcopy(op).double(), 1e-8)

    def error():
        return (fsr.solve(y.to(device), prior.to(device), op.to(device), 1e-8).cpu() - exact).norm()

    ours = error()
    monkeypatch.setenv("FSR_NATIVE", "0")
    assert ours <= 2 * error()


@pytest.mark.parametrize(
    ("op", "size"),
    [
        (fsr.Resize(2.5), (15, 35)),
        (fsr.Resize((1, 2), "lanczos", "circular"), (5, 80)),
        (fsr.Resize(2), (2, 660)),  # an axis in windows
        (fsr.Resize(2), (4, 6, 8)),
        (fsr.BlurDownsample(fsr.kernels.gaussian(5, 1.0), 2, "reflect"), (12, 10)),
    ],
    ids=str,
)
def test_solves_in_the_eigenvectors_of_each_axis(op, size, device):
    prior = torch.rand(1, 2, *size)
    counts = assert_as_in_float64(layer(op), [torch.rand_like(op(prior)), prior], device)
    assert counts["_turn"] == (8 if len(size) == 2 else 0)
    assert counts["_banded"] + counts["blur"] > 0


@pytest.mark.parametrize("padding", ["reflect", "valid"])
def test_conjugate_gradients_with_borders(padding, device):
    case = fsr.BlurDownsample(torch.tensor([[0.1, 0.0], [0.05, 1.0]]), 2, padding)
    prior = torch.rand(1, 1, 7, 9)
    assert assert_as_in_float64(layer(case), [torch.rand_like(case(prior)), prior], device)["gram"] > 2


@few
@given(
    st.integers(1, 5),
    st.integers(1, 3),
    st.integers(0, 3),
    st.sampled_from(["circular", "replicate", "reflect", "constant"]),
    st.sampled_from([torch.clone, scattered, channels_last]),
)
def test_a_feature_layer(device, taps, scale, margin, mode, arrange):
    torch.manual_seed(taps)
    module = fsr.Converse2D(2, 2, taps, scale, margin, mode, eps=1e-2)
    module.weight.data *= 0.9  # or some of these layers would be the identity, whose gradients are noise
    counts = assert_as_in_float64(module, [torch.rand(2, 2, 5, 6)], device, arrange, tolerance=3e-5)
    assert (counts["_filter"], counts["_gradients"], counts["blur"]) == (1, 1, 0)


def test_a_feature_layer_with_an_offset_on_several_tiles(device):
    assert_as_in_float64(fsr.ConvInverse2d(1, 3, kernel_size=5), [torch.rand(1, 1, 9, 130)], device)


MODULES = {
    "blur": lambda: (layer(blur(3, 3)), 2),
    "resize": lambda: (layer(fsr.Resize(2)), 2),
    "product": lambda: (blur(3, 3, padding="reflect"), 1),
    "reduction": lambda: (fsr.Resize(2), 1),
    "features": lambda: (fsr.Converse2D(2, 2, 3, 2, eps=1e-2), 1),
}


def example(name, device):
    module, count = MODULES[name]()
    return module.to(device), [torch.rand(1, 2, 4 * n, 6 * n, device=device) for n in range(1, count + 1)]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", MODULES)
def test_half_precision_and_channels_last_are_read_in_place_and_given_back(name, dtype, device):
    module, inputs = example(name, device)
    inputs = [channels_last(x.to(dtype)).requires_grad_() for x in inputs]
    module(*inputs)
    with launches() as counts:
        x = module(*inputs)
    assert inputs[-1].data_ptr() in counts.addresses
    assert x.dtype == dtype
    assert x.is_contiguous(memory_format=torch.channels_last)
    found = x, *torch.autograd.grad(x.float().sin().sum(), [*inputs, *module.parameters()])
    exact = with_gradients(module, [v.detach() for v in inputs], "cpu", torch.float64)
    assert_same(found, exact, 8 * torch.finfo(dtype).eps)


def test_a_half_prior_beside_a_float32_y_gives_float32(device):
    for op in (fsr.BlurDownsample(torch.rand(3, 3, device=device) / 4, 2), fsr.Resize(2)):
        y, prior = torch.rand(1, 2, 4, 6, device=device), torch.rand(1, 2, 8, 12, device=device).bfloat16()
        for _ in range(2):
            torch.testing.assert_close(fsr.solve(y, prior, op, 0.1), fsr.solve(y, prior.float(), op, 0.1))


@pytest.mark.parametrize("name", MODULES)
def test_they_are_deterministic(name, device):
    module, inputs = example(name, device)
    first, second = (with_gradients(module, inputs, device, torch.float32) for _ in range(2))
    assert all(map(torch.equal, first, second))


@pytest.mark.parametrize("name", ["blur", "features"])
def test_second_derivatives_and_torch_func(name, device):
    def derivatives(module, inputs):
        inputs = [x.requires_grad_() for x in inputs]
        slopes = torch.autograd.grad(
            module(*inputs).sin().sum(), list(module.parameters()), create_graph=True
        )
        curvatures = torch.autograd.grad(sum(slope.square().sum() for slope in slopes), inputs)
        mapped = torch.func.vmap(module)(*[torch.stack([x, x.flip(3)]) for x in inputs])
        return *curvatures, mapped

    module, inputs = example(name, device)
    exact = derivatives(copy.deepcopy(module).cpu().double(), [x.cpu().double() for x in inputs])
    assert_same(derivatives(module, inputs), exact, 1e-4)


@torch.no_grad()
def test_a_solve_reads_the_kernel_in_each_call(device):
    op, y, prior = blur(3, 3).to(device), torch.rand(1, 1, 4, 5), torch.rand(1, 1, 8, 10)
    for _ in range(3):
        op.kernel.data.mul_(0.8)
        x = fsr.solve(y.to(device), prior.to(device), op, 0.1).cpu()
        dense.assert_near(
            x, dense.solve(y, prior, dense.blur_matrix(op.kernel.cpu(), (8, 10), (2, 2)), 0.1), 1e-6
        )


def test_offsets_beyond_32_bits(device, tmp_path):
    step = 2**30 + 8  # within 32 bits itself, while twice it is not
    if device.type == "cpu":
        (file := tmp_path / "sparse").touch()
        os.truncate(file, 2 * (2 * step + 8))
        storage = torch.from_file(str(file), shared=True, size=2 * step + 8, dtype=torch.float16)
    else:
        storage = torch.empty(2 * step + 8, dtype=torch.float16, device=device)
    op = blur(2, 2, scale=1).to(device)
    for strides in [(step, 0, 2, 1), (2, 0, step, 1)]:
        x = storage.as_strided((3, 1, 3, 2), strides).copy_(torch.rand(3, 1, 3, 2))
        far, near = (
            [op(v), op.adjoint(v), *torch.autograd.grad(op(v), op.kernel, v)] for v in (x, x.clone())
        )
        torch.testing.assert_close(far, near)


@pytest.mark.parametrize("switch", ["", "1", "0"])
def test_they_are_off_unless_asked_for(switch, device, monkeypatch):
    module, inputs = example("blur", device)
    monkeypatch.setenv("FSR_NATIVE", switch)
    with launches() as counts:
        module(*inputs)
    assert not counts


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda self, w, x: 0 * self._taps, r"off by 1e\+00"),
        (mock.Mock(side_effect=OSError("no cc")), "no cc"),
    ],
    ids=["wrong", "failing"],
)
def test_kernels_that_fail_their_trial_give_way_to_the_portable_form(fault, reason, device, monkeypatch):
    monkeypatch.setattr(backends, "_on_cards", {})
    monkeypatch.setattr("fsr_torch.core.triton.blur.TritonBlur.gradient", fault)
    with pytest.warns(UserWarning, match=f"without its Triton kernels.*{reason}"):
        assert backends.backend_on(device).name == "portable"


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_80", "sm_90"])
def test_they_compile_to_few_variants_that_fit_any_card(target, tmp_path):
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    line = [sys.executable, "-m", "tests.gpu.offline", target]
    report = json.loads(subprocess.check_output(line, cwd=Path(__file__).parents[2], env=environment))
    assert len(report["kernels"]) == 11
    for name, variants in report["kernels"].items():
        assert [(v["spilled"], v["shared"] <= 48 * 1024, v["rounds"]) for v in variants] == [
            (0, True, [])
        ] * len(variants), name
    assert len(report["later"]) <= 2  # for views whose address is not aligned
