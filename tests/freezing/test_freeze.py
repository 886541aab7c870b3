import copy
import re

import pytest
import torch
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.accelerator import DEVICE, Accelerator
from tests.models.upscalers import plain
from tests.stack.subjects import Record, needs_compiler

BELL = fsr.kernels.gaussian(7, 1.2)
SIZES = [(1, 1), (2, 5), (7, 3), (13, 18), (41, 37)]


def relative_error(x, exact, prior):
    return (x - exact).norm() / (exact - prior).norm()


def psnr(x, reference):
    return -10 * (x - reference).square().mean().log10()


def small_network():
    return fsr.UnrolledADMM(stages=2, widths=(4, 6), blocks=(1, 0), memory=True, keep_flat=True)


@settings(max_examples=min(settings().max_examples, 20))
@given(
    st.data(), st.sampled_from(dense.BLUR_PADDINGS), st.sampled_from([1e-2, 1e-1]), st.sampled_from([1, 2])
)
def test_a_frozen_layer_is_the_dense_solve_borders_included(data, padding, mu, channels):
    torch.manual_seed(data.draw(st.integers(0, 2**16)))
    pairs = lambda least, most: data.draw(st.tuples(*[st.integers(least, most)] * 2))  # noqa: E731
    taps, scale, low = pairs(1, 5), pairs(1, 3), pairs(1, 7)
    offset = [data.draw(st.integers(0, s - 1)) for s in scale]
    kernel = dense.rand(1, channels, *taps) ** 3
    kernel /= kernel.sum((2, 3), keepdim=True)
    op = fsr.BlurDownsample(kernel, scale, padding, offset)
    y = dense.rand(2, 2, *low)
    prior = torch.rand_like(op.adjoint(y))
    exact = dense.solve(y, prior, dense.blur_matrix(kernel, prior.shape[2:], scale, padding, offset), mu)
    try:
        x = fsr.freeze(fsr.DataConsistency(op, mu))(y, prior)
    except ValueError as error:
        if mu < 0.1 and "too many taps" in str(error):
            reject()  # a random kernel may nearly erase a frequency
        raise
    assert relative_error(x, exact.view(x.shape), prior) < 2e-4


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
@pytest.mark.parametrize(
    "op",
    [
        fsr.Resize(4),
        fsr.Resize((2, 3), "lanczos", "replicate"),
        fsr.Resize(3, "gaussian", "symmetric"),
        fsr.Resize(2, padding="circular"),
        fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 2, "reflect"),  # where plain refinement diverges
        fsr.BlurDownsample(fsr.kernels.motion(9, 9, 30), 2, "valid"),
    ],
    ids=str,
)
def test_the_tolerance_holds_at_every_size(op, tolerance):
    layer = fsr.DataConsistency(op, torch.tensor([1e-3, 1e-2, 1.0]).view(3, 1, 1), learn_mu=True).double()
    frozen = fsr.freeze(layer, tolerance=tolerance)
    for size in SIZES:
        y = dense.rand(2, 3, *size)
        prior = torch.rand_like(op.adjoint(y))
        assert relative_error(frozen(y, prior), layer(y, prior), prior) < 1.5 * tolerance
    assert (frozen(y, None) - layer(y, None)).abs().max() < 50 * tolerance


def assert_within_the_tolerance_at(sizes, op, mu):
    layer = fsr.DataConsistency(op, mu).double()
    frozen = fsr.freeze(layer)
    for size in sizes:
        y = dense.rand(1, 1, *size) - 0.5
        prior = torch.zeros_like(op.adjoint(y))
        assert relative_error(frozen(y, prior), layer(y, prior), prior) < 2e-4, size


@pytest.mark.parametrize(
    ("kernel", "mu"),
    [(torch.tensor([[3.0, 3, 4, 1, 0, 3]]) / 14, 0.01), (fsr.kernels.motion(11, length=9, angle=0), 0.03)],
)
def test_a_narrow_picture_does_not_diverge(kernel, mu):
    sizes = [(4, 4), *((5, width) for width in range(1, 30))]
    assert_within_the_tolerance_at(sizes, fsr.BlurDownsample(kernel, 1, "reflect"), mu)


@settings(max_examples=min(settings().max_examples, 15))
@given(
    st.integers(0, 2**16),
    st.sampled_from(dense.BLUR_PADDINGS[1:]),
    st.integers(1, 2),
    st.sampled_from([0.01, 0.1]),
)
def test_the_bounds_hold_at_every_size(seed, padding, scale, mu):
    torch.manual_seed(seed)
    kernel = dense.rand(*torch.randint(1, 8, (2,)).tolist()) ** 2
    sizes = [*torch.randint(1, 9, (12, 2)).tolist(), *torch.randint(1, 45, (6, 2)).tolist()]
    try:
        assert_within_the_tolerance_at(sizes, fsr.BlurDownsample(kernel / kernel.sum(), scale, padding), mu)
    except ValueError as error:
        if "too many taps" in str(error):
            reject()
        raise


def test_a_looser_tolerance_costs_less():
    def operations(tolerance):
        frozen = fsr.freeze(fsr.DataConsistency(fsr.Resize(2)), tolerance=tolerance)
        with Record() as record:
            frozen(torch.rand(1, 3, 8, 8), torch.rand(1, 3, 16, 16))
        return len(record.calls)

    assert operations(1e-1) < operations(1e-6)


@pytest.mark.parametrize("padding", ["circular", "reflect"])
def test_a_refusal_names_a_mu_that_does(padding):
    op = fsr.BlurDownsample(fsr.kernels.gaussian(25, 3.0), 2, padding)
    with pytest.raises(ValueError, match=r"1\.0e-08.*too many taps") as refusal:
        fsr.freeze(fsr.DataConsistency(op, 1e-8))
    layer = fsr.DataConsistency(op, float(re.search(r"mu=(\S+) would do", str(refusal.value))[1]))
    y = op(prior := torch.rand(1, 1, 60, 60)) + 0.01
    assert torch.allclose(fsr.freeze(layer)(y, prior), layer(y, prior), atol=1e-3)


def test_a_networks_refusal_names_a_noise_that_does():
    model, op = fsr.pretrained("prior"), fsr.BlurDownsample(fsr.kernels.gaussian(41, 6.0), 1)
    with pytest.raises(ValueError, match="would do") as refusal:
        fsr.freeze(model, op)
    noise, y = (
        int(re.search(r"noise of (\d+)/255", str(refusal.value))[1]) / 255,
        op(torch.rand(1, 3, 30, 30)),
    )
    assert psnr(fsr.freeze(model, op, noise)(y), model(y, op, noise)) > 60


NETWORKS = {
    "unrolled": lambda: (fsr.pretrained("unrolled"), fsr.Resize(3), 80),
    "prior": lambda: (fsr.pretrained("prior"), fsr.BlurDownsample(BELL, 2, "valid"), 80),
    "colour kernels": lambda: (small_network(), fsr.BlurDownsample(torch.rand(1, 3, 3, 3) / 4, 2), 80),
    "a prior of your own": lambda: (fsr.UnrolledADMM(nn.Conv2d(3, 3, 1), 2), fsr.Resize(2), 70),
    "consistent": lambda: (fsr.Consistent(plain(4)), fsr.Resize((3, 4)), 65),
    "consistent, exactly": lambda: (fsr.Consistent(plain(2), 0), fsr.Resize(2), 65),
    "consistent, restored": lambda: (fsr.Consistent(plain(2)), fsr.BlurDownsample(BELL, 3, "reflect"), 60),
}


@pytest.mark.parametrize("name", NETWORKS)
@torch.no_grad()
def test_a_frozen_network_is_the_eager_one(name, photo):
    model, op, least = NETWORKS[name]()
    before = copy.deepcopy(model.state_dict())
    frozen = fsr.freeze(model, op, noise=0.004)
    for height, width in SIZES:
        y = photo[..., :height, :width]
        assert psnr(frozen(y), model(y, op, 0.004)) > least
    if name in ("unrolled", "consistent"):
        assert psnr(frozen(y[:, :1]), model(y[:, :1], op, 0.004)) > least
    torch.testing.assert_close(model.state_dict(), before)
    assert all(p.requires_grad for p in model.parameters())
    assert not any(p.requires_grad for p in frozen.parameters())


SUBJECTS = {
    "layer": lambda: fsr.freeze(
        fsr.DataConsistency(fsr.BlurDownsample(BELL, 2, "reflect"), 0.1), tolerance=0.1
    ),
    "network": lambda: fsr.freeze(small_network(), fsr.Resize(3), tolerance=0.1),
    "consistent": lambda: fsr.freeze(fsr.Consistent(plain(2)), fsr.Resize(2)),
}
subjects = pytest.mark.parametrize("name", SUBJECTS)


@subjects
@pytest.mark.usefixtures("tf32")
def test_on_the_accelerator_even_the_first_call_never_waits(name):
    frozen, y = SUBJECTS[name](), torch.rand(2, 3, 7, 9)
    with Accelerator() as accelerator:
        moved, there = copy.deepcopy(frozen).to(DEVICE), y.to(DEVICE)
        accelerator.reset()
        x = moved(there)
        assert accelerator.synchronisations == accelerator.uploads == 0
        assert not any("fft" in operation for operation in accelerator.operations)
        assert torch.allclose(x.cpu(), frozen(y), atol=1e-4)


@pytest.mark.parametrize("tf32", [True], indirect=True)
def test_it_freezes_on_the_accelerator_and_tf32_does_not_spoil_it(tf32):
    layer, y = fsr.DataConsistency(fsr.BlurDownsample(BELL, 2), 1e-2), torch.rand(1, 3, 7, 9)
    with Accelerator():
        x = fsr.freeze(copy.deepcopy(layer).to(DEVICE))(y.to(DEVICE), None).cpu()
    assert torch.allclose(x, layer(y, None), atol=2e-4)


@subjects
def test_half_precision(name):
    frozen, y = SUBJECTS[name](), torch.rand(1, 3, 7, 9)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = frozen(y)
    halved = copy.deepcopy(frozen).half()(y.half())
    assert (mixed.dtype, halved.dtype) == (torch.float32, torch.float16)
    assert min(psnr(mixed, frozen(y)), psnr(halved, frozen(y))) > 50


@needs_compiler
@pytest.mark.slow
@subjects
def test_it_exports_with_free_sizes(name):
    frozen = SUBJECTS[name]()
    free = {0: torch.export.Dim("batch"), 2: torch.export.Dim("height"), 3: torch.export.Dim("width")}
    program = torch.export.export(frozen, (torch.rand(2, 3, 30, 41),), dynamic_shapes=(free,))
    assert not re.search("fft|loop|fsr_torch", " ".join(str(node.target) for node in program.graph.nodes))
    for shape in [(1, 3, 2, 3), (3, 3, 8, 5), (2, 3, 70, 64)]:
        y = torch.rand(shape)
        assert torch.allclose(program.module()(y), frozen(y), atol=1e-5)


@needs_compiler
@pytest.mark.slow
def test_it_compiles_to_one_graph_of_plain_operations():
    targets = []

    def backend(graph, _):
        targets.extend(str(node.target) for node in graph.graph.nodes)
        return graph

    frozen, y = (
        fsr.freeze(fsr.PriorNet(widths=[4], blocks=[0]), fsr.Resize(2), tolerance=0.1),
        torch.rand(1, 3, 9, 7),
    )
    assert torch.allclose(torch.compile(frozen, fullgraph=True, backend=backend)(y), frozen(y), atol=1e-5)
    assert any("conv2d" in target for target in targets)
    assert not re.search("fft|fsr_torch\\.", " ".join(targets))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: [nn.Identity(), fsr.Resize(2)], "got Identity"),
        (lambda: [fsr.PriorNet()], "needs the operator"),
        (lambda: [fsr.PriorNet(), fsr.Resize(2.5)], "whole number, got 2.5"),
        (lambda: [fsr.PriorNet(), fsr.Mosaic("RGGB")], "got Mosaic"),
        (lambda: [fsr.PriorNet(), fsr.BlurDownsample(torch.rand(2, 1, 3, 3), 2)], r"\(2, 1, 3, 3\)"),
        (lambda: [fsr.DataConsistency(fsr.Resize(2), torch.ones(4, 4))], r"shape \(4, 4\)"),
        (lambda: [fsr.DataConsistency(fsr.Resize(2), transform=fsr.Gradient())], "transform"),
        (lambda: [fsr.DataConsistency(fsr.Resize(2)), None, 0.1], "no noise"),
    ],
)
def test_what_cannot_be_frozen(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fsr.freeze(*arguments())


def test_a_frozen_layer_refuses_what_it_was_not_made_for():
    frozen = fsr.freeze(fsr.DataConsistency(fsr.Resize(2), torch.ones(3, 1, 1)))
    with pytest.raises(ValueError, match=r"\(B, 3, h, w\)"):
        frozen(torch.rand(1, 1, 4, 4), None)
    with pytest.raises(ValueError, match=r"prior of shape \(1, 3, 8, 8\)"):
        frozen(torch.rand(1, 3, 4, 4), torch.rand(1, 3, 7, 8))
