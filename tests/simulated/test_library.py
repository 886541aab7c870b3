"""Every public function, layer and network, forward and backward, against the CPU."""

import copy

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode

import fsr_torch as fsr
from fsr_torch.core import eigen
from fsr_torch.support.names import METHODS
from tests import dense
from tests.accelerator import DEVICE, Accelerator
from tests.operators.examples import Average, ExactAverage, Mixing
from tests.simulated.compare import assert_as_on_the_cpu
from tests.stack.subjects import SUBJECTS, assert_same, every, picture

pytestmark = pytest.mark.usefixtures("tf32")
SHAKE, BELL = fsr.kernels.motion(5, 5, 30), fsr.kernels.gaussian(5, 1.0)
OPERATORS = {
    "circular": fsr.BlurDownsample(nn.Parameter(SHAKE.clone()), 2),
    "valid": fsr.BlurDownsample(SHAKE, 2, "valid"),
    "reflect": fsr.BlurDownsample(nn.Parameter(SHAKE.clone()), 2, "reflect"),
    "separable": fsr.BlurDownsample(BELL, 3, "replicate"),
    "learned separable": fsr.BlurDownsample(nn.Parameter(BELL.clone()), 2, "zeros"),
    "resize": fsr.Resize(2.5),
    "own": Average(),
    "own exact": ExactAverage(),
}
TRANSFORMS = {
    "gradient": fsr.Gradient(),
    "open gradient": fsr.Gradient("replicate"),
    "wavelet": fsr.Wavelet("db2", 2),
    "frame": fsr.Wavelet("haar", 2, undecimated=True),
    "filters": fsr.FilterBank(nn.Parameter(torch.tensor([[[1, -1], [0, 0]], [[1, 0], [-0.9, -0.1]]]))),
}
operators = pytest.mark.parametrize("op", OPERATORS.values(), ids=OPERATORS)
with_tf32 = pytest.mark.parametrize("tf32", [True], indirect=True)


def small():
    return torch.rand(2, 2, 6, 7)


@operators
@with_tf32
def test_operators_and_the_solve(op):
    assert_as_on_the_cpu(lambda y, op: op(op.adjoint(y)), small(), op, tolerance=1e-5)
    assert_as_on_the_cpu(lambda y, op: op.gram_inverse(y, 0.1), small(), op, tolerance=1e-5)
    mu = torch.tensor(0.01)
    assert_as_on_the_cpu(lambda y, op, mu: fsr.solve(y, None, op, mu), small(), op, mu, tolerance=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize("op", ["circular", "valid", "resize", "own"])
@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
@with_tf32
def test_transforms(op, transform):
    def restore(y, v, op, transform):
        return fsr.DataConsistency(op, 0.05, transform=transform)(y, v)

    v = torch.rand_like(transform(OPERATORS[op].adjoint(small())))
    assert_as_on_the_cpu(restore, small(), v, OPERATORS[op], transform, tolerance=3e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_filters_that_vanish_on_a_whole_line_of_frequencies(sign):
    bank, v = fsr.FilterBank(torch.tensor([[[1.0, sign]]])), torch.rand(2, 2, 1, 12, 14)
    op = fsr.BlurDownsample(SHAKE, 2)
    assert_as_on_the_cpu(lambda y, v, op, t: fsr.solve(y, v, op, 0.01, t), small(), v, op, bank)


@pytest.mark.slow
def test_volumes_and_an_operator_that_mixes_channels():
    for op, y in (
        (fsr.Resize((2, 1, 2)), torch.rand(1, 2, 3, 4, 5)),
        (fsr.BlurDownsample(torch.rand(3, 2, 2) / 6, 2, "reflect"), torch.rand(1, 2, 3, 4, 5)),
        (Mixing(), small()),
    ):
        for transform in (None, fsr.Gradient("replicate")):
            assert_as_on_the_cpu(lambda y, op, t: fsr.solve(y, None, op, 0.1, t), y, op, transform)


@operators
@with_tf32
def test_the_estimates(op, photo):
    y = photo[..., :40, :48] + 0.01 * torch.randn(1, 3, 40, 48)
    assert_as_on_the_cpu(fsr.estimate_noise, y)
    for transform in (None, fsr.Gradient()):
        assert_as_on_the_cpu(fsr.estimate_mu, y, op, transform)


@pytest.mark.slow
@pytest.mark.parametrize(
    "regularizer",
    [
        fsr.TotalVariation(nn.Parameter(torch.tensor(0.01))),
        fsr.WaveletL1(0.01, levels=2),
        fsr.WaveletL1(0.01, levels=1, undecimated=True),
        fsr.PlugAndPlay(nn.AvgPool2d(3, 1, 1)),
    ],
    ids=lambda r: type(r).__name__,
)
@pytest.mark.parametrize("op", ["circular", "resize"])
def test_admm(regularizer, op):
    def restore(y, op, regularizer):
        return fsr.admm(y, op, regularizer, max_iter=3).x

    assert_as_on_the_cpu(restore, small(), OPERATORS[op], regularizer, tolerance=1e-3)


@every
def test_layers_and_networks(name):
    assert_as_on_the_cpu(lambda y, model: model(y), picture(), SUBJECTS[name]())


@pytest.mark.parametrize("name", ["prior", "unrolled"])
def test_the_shipped_networks(name):
    arguments = picture(1, (8, 9)), fsr.pretrained(name), fsr.Resize(2), torch.tensor([0.01])
    assert_as_on_the_cpu(lambda y, model, *rest: model(y, *rest), *arguments, tolerance=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{"luma": True}, {"blur": 1.2}], ids=str)
@torch.no_grad()
def test_upscale(method, options, photo):
    y = photo[..., :14, :18].contiguous()
    assert_as_on_the_cpu(lambda y: fsr.upscale(y, 2, method=method, **options), y, tolerance=2e-3)


@pytest.mark.parametrize("name", fsr.kernels.__all__)
def test_kernels(name):
    arguments = {"gaussian": (1,), "anisotropic": ((1, 2), 30), "motion": (3,)}.get(name, ())

    def make(**where):
        seeded = {"generator": torch.Generator().manual_seed(0)} if "random" in name else {}
        return getattr(fsr.kernels, name)(5, *arguments, **seeded, **where)

    with Accelerator():
        named = make(device=DEVICE)
        with DEVICE:
            default = make()
    assert named.device == default.device == DEVICE
    assert_same([named, default], [make()] * 2, 0)


def test_weights_are_saved_from_the_device(tmp_path):
    with Accelerator():
        fsr.save_weights(fsr.pretrained("prior").to(DEVICE), tmp_path / "w.safetensors")
    torch.testing.assert_close(
        *(fsr.pretrained(n).state_dict() for n in ("prior", tmp_path / "w.safetensors"))
    )


@with_tf32
def test_tf32_does_not_spoil_the_solve():
    y, prior, transform = picture(), picture(2, (30, 42)), fsr.Wavelet("db2", 2)
    with Accelerator():
        x = fsr.solve(y.to(DEVICE), transform(prior.to(DEVICE)), fsr.Resize(2), 1e-6, transform).cpu()
    dense.assert_near(x, fsr.solve(y.double(), prior.double(), fsr.Resize(2), 1e-6), 3e-6)


def test_float64_stays_float64():
    y, op = dense.rand(1, 1, 5, 6), OPERATORS["separable"]
    with Accelerator(float64=True):
        x = fsr.solve(y.to(DEVICE), None, copy.deepcopy(op).to(DEVICE), 1e-3).cpu()
    dense.assert_near(x, fsr.solve(y, None, op, 1e-3), 1e-12)


@pytest.mark.parametrize("name", ["circular", "separable", "resize", "own exact"])
def test_a_warmed_closed_form_uploads_nothing_and_waits_only_to_see_edits(name):
    with Accelerator() as accelerator:
        layer = fsr.DataConsistency(copy.deepcopy(OPERATORS[name]), learn_mu=True).to(DEVICE)
        y = small().to(DEVICE).requires_grad_()
        for _ in range(2):
            accelerator.reset()
            layer(y, None).sum().backward()
    # What the host has decomposed is valid only while the kernel is the same, which takes a look.
    assert (accelerator.uploads, accelerator.synchronisations) == (0, name == "separable")


@pytest.mark.parametrize("name", ["unrolled", "unrolled resize", "features"])
def test_a_warmed_network_neither_uploads_nor_waits(name):
    with Accelerator() as accelerator:
        model, y = SUBJECTS[name]().to(DEVICE), picture().to(DEVICE)
        for _ in range(2):
            accelerator.reset()
            model(y).sum().backward()
    assert (accelerator.uploads, accelerator.synchronisations) == (0, 0)


def test_a_learned_separable_kernel_is_decomposed_only_when_it_changes():
    with Accelerator():
        op, y = copy.deepcopy(OPERATORS["learned separable"]).to(DEVICE), small().to(DEVICE)
        first, misses = fsr.solve(y, None, op, 0.1), eigen.blur_basis.cache_info().misses
        fsr.solve(y, None, op, 0.1).sum().backward()
        assert eigen.blur_basis.cache_info().misses == misses
        op.kernel.data.mul_(2)
        assert (fsr.solve(y, None, op, 0.1) - first).abs().max() > 0.1


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a build of torch with CUDA")
@pytest.mark.parametrize("padding", [None, "circular", "reflect"])
@torch.no_grad()
def test_fake_cuda_tensors_agree(padding):
    with FakeTensorMode():
        y = torch.empty(1, 3, 8, 9, device="cuda")
        op = fsr.BlurDownsample(y.new_empty(1, 1, 3, 3), 2, padding) if padding else fsr.Resize(2)
        x = op(fsr.solve(y, None, op, 0.1))
    assert (x.device.type, x.shape) == ("cuda", y.shape)


def test_a_device_with_float64_takes_it_where_float32_lacks_digits(monkeypatch):
    for module in ("core.autograd.system", "closed_form.objective"):
        monkeypatch.setattr(f"fsr_torch.{module}.has_float64", lambda x: True)  # as CUDA has
    y, v = small(), fsr.Gradient()(torch.rand(2, 2, 12, 14))
    op = fsr.BlurDownsample(SHAKE, 2)
    with Accelerator(float64=True):
        x = fsr.solve(y.to(DEVICE), v.to(DEVICE), copy.deepcopy(op).to(DEVICE), 1e6, fsr.Gradient()).cpu()
    dense.assert_near(x, fsr.solve(y.double(), v.double(), op, 1e6, fsr.Gradient()), 1e-6)
