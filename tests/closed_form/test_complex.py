import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.accelerator import DEVICE, Accelerator
from tests.operators.examples import Masking
from tests.operators.random_operators import convolution, peaked

SHAPE = (2, 3, 4, 6)


def rand(*shape):
    return torch.randn(shape, dtype=torch.complex128)


class Fourier(fsr.Degradation):
    """Undersampled MRI."""

    def __init__(self):
        super().__init__()
        self.register_buffer("mask", (dense.rand(4, 6) < 0.6).double())

    def forward(self, x):
        return self.mask * torch.fft.fft2(x, norm="ortho")

    def adjoint(self, y, size=None):
        return torch.fft.ifft2(self.mask * y, norm="ortho")

    def gram_inverse(self, r, mu, size=None):
        return r / (self.mask + mu)


SPECTRUM = rand(4, 6)
EXACT = {
    "real kernel": lambda: fsr.BlurDownsample(peaked(3, 3), 2),
    "real kernels": lambda: fsr.BlurDownsample(peaked(2, 3, 3, 3), 2),
    "complex kernel": lambda: fsr.BlurDownsample(rand(3, 2), 2, offset=1),
    "complex kernels": lambda: fsr.BlurDownsample(rand(2, 3, 2, 2), 1),
    "real module": lambda: fsr.Periodic(convolution(3, 2, 2), 2, 3),
    "complex module": lambda: fsr.Periodic(nn.Conv2d(3, 2, 2, 2, bias=False, dtype=torch.complex128), 2, 3),
    "function": lambda: fsr.Periodic(
        lambda x: torch.fft.ifft2(torch.fft.fft2(x) * SPECTRUM)[..., ::2], (1, 2), 3
    ),
    "real function": lambda: fsr.Periodic(lambda x: F.avg_pool2d(x, 2), 2, 3),
    "frames": lambda: fsr.MixChannels(dense.rand(2, 3)) @ fsr.Frames(peaked(1, 3, 2, 2), 2, dense.rand(2, 2)),
    "stack": lambda: fsr.Stack(fsr.BlurDownsample(rand(2, 2), 2), fsr.MixChannels(dense.rand(1, 3))),
}
OTHERS = {
    "borders": lambda: fsr.BlurDownsample(rand(3, 2), 2, "reflect"),
    "resize": lambda: fsr.Resize(1.5),
    "mosaic": lambda: fsr.Mosaic("RGGB") @ fsr.BlurDownsample(rand(2, 2), 1),
    "own": Fourier,
}


def matrix(function):
    return dense.whole_matrix(lambda x: function(x.to(torch.complex128)), SHAPE)


def assert_near(actual, expected, tolerance):
    assert (actual.flatten() - expected.flatten()).abs().max() <= tolerance


@pytest.mark.parametrize("padding", dense.PADDINGS)
def test_a_complex_kernel_is_convolved_as_scipy_does(padding):
    x, kernel = rand(1, 1, 7, 6), rand(3, 2)
    expected = dense.blur(x[0, 0].numpy(), kernel.numpy(), (2, 2), padding)
    np.testing.assert_allclose(fsr.BlurDownsample(kernel, 2, padding)(x)[0, 0], expected, atol=1e-12)


@pytest.mark.parametrize("name", EXACT | OTHERS)
@pytest.mark.parametrize("transform", [None, fsr.Gradient(), fsr.MixChannels(torch.eye(3) + 0.2)], ids=str)
@torch.no_grad()
def test_the_solve_agrees_with_dense(name, transform):
    op, x, mu = (EXACT | OTHERS)[name](), rand(*SHAPE), dense.rand(3, 1, 1) / 10 + 0.01
    y, v = dense.each(torch.randn_like, op(x)), torch.randn_like(x if transform is None else transform(x))
    a, t = matrix(op), matrix(transform or torch.clone)
    assert_near(op.adjoint(y), a.mH @ dense.flat(y)[..., None], 1e-10)
    back = t.mH * (mu.flatten().repeat_interleave(t.shape[1] // 3))
    right = a.mH @ dense.flat(y)[..., None] + back @ v.flatten(1)[..., None]
    found = fsr.solve(y, v, op, mu, transform, max_iter=1 if name in EXACT else 1000)
    # The means that neither sees are arbitrary, so compare where they drop out.
    normal = a.mH @ a + back @ t
    assert_near(normal @ found.flatten(1)[..., None], right, 1e-6)
    assert fsr.solve(y, None, op, 0.1).shape == SHAPE


def test_real_data_under_a_complex_kernel_the_gram_inverse_and_a_confidence():
    op, y, c = fsr.BlurDownsample(rand(3, 2), 2), dense.rand(2, 3, 2, 3), dense.rand(3, 2, 3)
    w = op.gram_inverse(y, 0.1)
    assert_near(op(op.adjoint(w)) + 0.1 * w, y, 1e-10)
    x = fsr.solve(y, torch.zeros(SHAPE), op, 0.1, confidence=c)
    assert_near(op.adjoint(c * (y - op(x))), 0.1 * x, 1e-9)


@pytest.mark.parametrize("kind", ["blur", "periodic"])
def test_gradcheck(kind):
    def solve(y, prior, mu, kernel):
        if kind == "blur":
            return fsr.DataConsistency(fsr.BlurDownsample(kernel, 2))(y, prior, mu=mu)
        return fsr.solve(y, prior, fsr.Periodic(lambda x: F.conv2d(x, kernel, stride=2), 2, 1), mu)

    inputs = [
        v.requires_grad_() for v in (rand(1, 1, 2, 2), rand(1, 1, 4, 4), dense.rand() + 0.1, rand(1, 1, 2, 2))
    ]
    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


class Modulus(fsr.Regularizer):
    def prox(self, v, step):
        return v.sgn() * (v.abs() - step).clamp_min(0)

    def value(self, v):
        return v.abs()


@pytest.mark.parametrize(
    ("term", "fidelity"),
    [
        (fsr.TotalVariation(torch.tensor([0.1, 0.3]).view(2, 1, 1)), None),
        (fsr.WaveletL1(0.3, levels=1, undecimated=True), None),
        (fsr.WaveletL1(0.3, levels=1), fsr.Huber(0.1)),
        (Modulus(0.3), None),
    ],
    ids=["tv", "frame", "huber", "own"],
)
def test_admm_penalises_the_modulus(term, fidelity):
    """A turn of the phase then turns the result, and a real problem keeps its solution and its objective."""
    op, y, turn = (
        fsr.BlurDownsample(peaked(3, 3), 1),
        dense.rand(1, 2, 6, 6),
        complex(math.cos(1), math.sin(1)),
    )
    plain, turned = (fsr.admm(v, op, term, 1.0, 2000, 1e-8, fidelity=fidelity) for v in (y, turn * y))
    assert_near(turned.x, turn * plain.x, 1e-5)
    assert_near(turned.objective, plain.objective, 1e-6)


def test_gradcheck_through_admm():
    def restore(y, kernel, weight):
        return fsr.admm(y, fsr.BlurDownsample(kernel, 1), fsr.TotalVariation(weight), 0.5, 3, 0).x

    inputs = [v.requires_grad_() for v in (rand(1, 1, 3, 4), rand(2, 2), dense.rand() / 5 + 0.1)]
    assert torch.autograd.gradcheck(restore, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["real kernel", "complex kernel", "function"])
def test_on_the_simulated_accelerator(name):
    def restore(device):
        spectrum, kernel = (
            SPECTRUM.cfloat().to(device),
            (rand(3, 2).cfloat() if "complex" in name else peaked(3, 3).float()),
        )
        op = fsr.BlurDownsample(kernel.to(device), 2)
        if name == "function":
            op = fsr.Periodic(lambda x: torch.fft.ifft2(torch.fft.fft2(x) * spectrum), 1, 3)
        y = rand(*SHAPE).cfloat().to(device).requires_grad_()
        x = fsr.solve(y, None, op, 0.1) + fsr.admm(y, op, fsr.TotalVariation(0.1), max_iter=2).x
        return x.detach().cpu(), torch.autograd.grad(x.abs().sum(), y)[0].cpu()

    expected = restore("cpu")
    torch.manual_seed(0)
    with Accelerator():
        found = restore(DEVICE)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def test_a_module_stores_nothing_complex_that_it_was_not_given():
    layer = fsr.DataConsistency(fsr.BlurDownsample(torch.rand(3, 3), 2), learn_mu=True)
    assert layer(torch.randn(1, 1, 4, 4, dtype=torch.complex64), None).dtype == torch.complex64
    assert not any(tensor.is_complex() for tensor in (*layer.state_dict().values(), *layer.buffers()))


Z = torch.ones(1, 1, 4, 4, dtype=torch.complex64)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fsr.upscale(Z, 2),
        lambda: fsr.Consistent(torch.nn.Upsample(None, 2))(Z, fsr.Resize(2)),
        lambda: fsr.estimate_mu(Z, fsr.Resize(2)),
        lambda: fsr.Posterior(Z, None, fsr.Resize(2), 1, 1),
        lambda: fsr.solve(Z, None, Masking(Z), Z[0, 0, 0, 0]),
    ],
)
def test_what_takes_no_complex_data_says_so_and_advises_no_cast(call):
    with pytest.raises(TypeError, match=r"must be real.*would drop their phase"):
        call()


def test_bounds_and_counts_are_refused():
    with pytest.raises(ValueError, match="no order"):
        fsr.admm(Z, fsr.Resize(2), fsr.TotalVariation(0.1), bounds=(0, 1))
    with pytest.raises(TypeError, match="needs counts"):
        fsr.admm(Z, fsr.Resize(2), fsr.TotalVariation(0.1), fidelity=fsr.Poisson())
