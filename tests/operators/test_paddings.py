"""`BlurDownsample` and `Resize` take the same paddings."""

import pytest
import torch
import torch.nn.functional as F

import fsr_torch as fsr
from tests import dense
from tests.operators.random_operators import peaked
from tests.simulated.compare import assert_as_on_the_cpu

ALL = [*dense.BLUR_PADDINGS, "renormalize"]


@pytest.mark.parametrize("padding", ALL)
@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize("kind", ["blur", "resize", "fraction"])
def test_the_solve_is_the_dense_one(kind, padding, transformed):
    op = fsr.BlurDownsample(peaked(4, 3), 2, padding)
    op = op if kind == "blur" else fsr.Resize(2 if kind == "resize" else 1.5, padding=padding)
    y = dense.rand(2, 1, 6, 4)
    x = torch.rand_like(op.adjoint(y))
    a = dense.module_matrix(op, x.shape[2:])
    dense.assert_near(op.adjoint(y), dense.product(a.T, y), 1e-12)
    if not transformed:
        dense.assert_near(fsr.solve(y, x, op, 0.01), dense.solve(y, x, a, 0.01), 1e-9)
        return
    gradient = fsr.Gradient(padding)
    t, v = dense.module_matrix(gradient, x.shape[2:]), gradient(x)
    dense.assert_near(fsr.solve(y, v, op, 0.01, gradient), dense.solve_transformed(y, v, a, t, 0.01), 1e-6)


def test_a_renormalized_blur_is_a_weighted_mean_of_what_lies_within():
    kernel, x = 3 * peaked(2, 1, 5, 3), dense.rand(2, 3, 7, 8)
    a = dense.blur_matrix(kernel, (7, 8), (2, 2), "zeros")
    a = a * kernel.sum((2, 3), keepdim=True) / a.sum(3, keepdim=True)
    dense.assert_near(fsr.BlurDownsample(kernel, 2, "renormalize")(x), dense.product(a, x), 1e-12)


def test_a_renormalized_blur_learns_its_kernel():
    def solve(y, kernel):
        return fsr.solve(y, None, fsr.BlurDownsample(kernel, 2, "renormalize"), 0.1)

    inputs = [t.requires_grad_() for t in (dense.rand(2, 2, 3, 4), peaked(3, 4))]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)
    assert_as_on_the_cpu(solve, *[t.detach().float() for t in inputs])


@pytest.mark.parametrize(("scale", "margin"), [(2, 3), (3, 5), (4, 6)])
def test_a_valid_resize_is_the_middle_of_a_larger_one(scale, margin):
    x = dense.rand(1, 2, 12 * scale, 9 * scale)
    expected = F.interpolate(x, (12, 9), mode="bicubic", antialias=True)[..., 2:-2, 2:-2]
    op = fsr.Resize(scale, padding="valid")
    dense.assert_near(op(F.pad(x, [margin - 2 * scale] * 4)), expected, 1e-12)
    with pytest.raises(ValueError, match="too small for padding='valid'"):
        op(x[..., :4])


@pytest.mark.parametrize("padding", ["reflect", "zeros", "valid"])
@torch.no_grad()
def test_a_network_freezes_with_each_resize(padding):
    model, op, y = fsr.pretrained("prior"), fsr.Resize(2, padding=padding), torch.rand(1, 3, 9, 14)
    dense.assert_near(fsr.freeze(model, op, 0.02)(y), model(y, op, 0.02), 1e-3)
