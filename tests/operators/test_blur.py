import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.strategies import blurs


@pytest.mark.parametrize("padding", dense.BLUR_PADDINGS)
@given(data=st.data())
def test_forward_and_adjoint_match_scipy(padding, data):
    problem = data.draw(blurs(padding, divisible=False))
    op, a, x = problem.op(), problem.matrix(), dense.rand(*problem.shape)
    y = op(x)
    dense.assert_near(y, dense.product(a, x), 1e-13)
    back = op.adjoint(y, x.shape[2:])
    assert back.shape == x.shape
    dense.assert_near(back, dense.product(a.mT, y), 1e-13)
    assert op(op.adjoint(y)).shape == y.shape


@pytest.mark.parametrize("padding", ["circular", "reflect", "replicate", "zeros"])
def test_padding_means_what_it_does_in_conv2d(padding):
    conv = nn.Conv2d(1, 1, (5, 3), (2, 3), (2, 1), bias=False, padding_mode=padding).double()
    x = dense.rand(2, 1, 11, 13)
    dense.assert_near(fsr.BlurDownsample(conv.weight.flip(2, 3), (2, 3), padding)(x), conv(x), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("padding", dense.BLUR_PADDINGS)
def test_derivatives(padding):
    def both_ways(x, kernel):
        op = fsr.BlurDownsample(kernel, (2, 3), padding, (1, 0))
        return op.adjoint(op(x).square(), x.shape[2:])

    inputs = dense.rand(2, 1, 6, 5).requires_grad_(), dense.rand(3, 2).requires_grad_()
    assert torch.autograd.gradcheck(both_ways, inputs)
    assert torch.autograd.gradgradcheck(both_ways, inputs)


def edit_data(op, new):
    op.kernel.data.copy_(new)


def swap_data(op, new):
    op.kernel.data = new


def assign(op, new):
    op.kernel = type(op.kernel)(new)


def load(op, new):
    op.load_state_dict({"kernel": new})


@pytest.mark.parametrize("edit", [edit_data, swap_data, assign, load])
@pytest.mark.parametrize("wrap", [nn.Parameter, torch.clone])
def test_the_cache_follows_the_kernel(edit, wrap):
    op, new, x = fsr.BlurDownsample(wrap(dense.rand(3, 4)), 2), dense.rand(3, 4), dense.rand(1, 1, 6, 8)
    op(x)
    edit(op, new)
    dense.assert_near(op(x), dense.product(dense.blur_matrix(new, (6, 8), (2, 2)), x), 1e-13)
    assert list(op.state_dict()) == ["kernel"]


def test_the_cache_follows_casts_and_copies():
    kernel, x = torch.rand(3, 4), dense.rand(1, 1, 6, 8)
    op = fsr.BlurDownsample(kernel, 2)
    assert op(x.float()).dtype == torch.float32
    expected = dense.product(dense.blur_matrix(kernel, (6, 8), (2, 2)), x)
    for other in (copy.deepcopy(op), pickle.loads(pickle.dumps(op)), op.double()):
        dense.assert_near(other(x), expected, 1e-13)
    assert op.to("meta")(x.to("meta")).shape == (1, 1, 3, 4)


K = torch.ones(3, 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fsr.BlurDownsample(K, 2.5), ValueError, r"whole number, got 2.5; use fsr.Resize"),
        (lambda: fsr.BlurDownsample(K, 0), ValueError, "at least 1"),
        (lambda: fsr.BlurDownsample(K, "2"), TypeError, "must be a number, got '2'"),
        (lambda: fsr.BlurDownsample(K, (2, 2, 2)), ValueError, "each of 2 axes"),
        (lambda: fsr.BlurDownsample(K, 2, offset=2), ValueError, "below the scale 2, got 2"),
        (lambda: fsr.BlurDownsample(K, 2, "wrap"), ValueError, "'circular'.*got 'wrap'"),
        (lambda: fsr.BlurDownsample(K.long(), 2), TypeError, "floating-point.*int64"),
        (lambda: fsr.BlurDownsample(K.numpy(), 2), TypeError, "as_tensor"),
        (lambda: fsr.BlurDownsample(K[0], 2), ValueError, r"got \(3,\)"),
        (lambda: fsr.BlurDownsample(K[None], 2)(torch.ones(1, 1, 4, 4)), ValueError, "images need a kernel"),
        (lambda: fsr.BlurDownsample(K, 2)(torch.ones(4, 4)), ValueError, r"\(B, C, H, W\)"),
        (lambda: fsr.BlurDownsample(K.expand(2, 1, 3, 3), 2)(torch.ones(1, 1, 4, 4)), ValueError, "not fit"),
        (lambda: fsr.BlurDownsample(K, 2, "valid")(torch.ones(1, 1, 2, 4)), ValueError, "at least 3"),
        (lambda: fsr.BlurDownsample(K, 2)(torch.ones(1, 1, 4, 4, device="meta")), ValueError, "one device"),
        (lambda: fsr.BlurDownsample(K, 2).adjoint(K[None, None], (9, 9)), ValueError, r"such as \(6, 6\)"),
        (lambda: fsr.BlurDownsample(K, 2).adjoint(K[None, None], 6), ValueError, r"x.shape\[2:\]"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
