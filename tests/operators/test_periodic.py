import pytest
import torch
import torch.nn.functional as F
from torch import nn

import fsr_torch as fsr
from fsr_torch.operators import periodic
from tests import dense
from tests.accelerator import DEVICE, Accelerator
from tests.operators.random_operators import convolution, expected

SHAPE = (2, 2, 6, 8)
MASK = dense.rand(6, 5)
FUNCTIONS = {
    "strided": (convolution(2, 3, 2), 2),
    "pooling": (lambda x: F.avg_pool2d(x, (3, 2)), (3, 2)),
    "longer period": (lambda x: x.roll(3, 2) - x.flip(1), 2),
    "enlarging": (lambda x: F.interpolate(x, scale_factor=2), 1),
    "one size only": (lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * MASK), 2),
    "further axis": (fsr.Gradient(), 1),
    "in place": (lambda x: x.mul_(2), 1),
    "built in": (fsr.Frames(dense.rand(2, 2), 2, dense.rand(3, 2)), 2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@torch.no_grad()
def test_it_is_exact_and_finds_its_adjoint_and_size(name):
    op, prior = fsr.Periodic(*FUNCTIONS[name], channels=2), dense.rand(*SHAPE)
    y = torch.rand_like(op(prior.clone()))
    dense.assert_near(op.adjoint(y), dense.whole_matrix(op, SHAPE).mT @ y.flatten(1)[..., None], 1e-12)
    dense.assert_near(
        fsr.solve(y, prior, op, 1e-3, max_iter=1), expected(y, prior, op, 1e-3, None, SHAPE), 1e-9
    )
    assert fsr.solve(y, None, op, 1e-3).shape == SHAPE


@torch.no_grad()
def test_volumes():
    conv = nn.Conv3d(2, 3, 3, (1, 2, 2), 1, padding_mode="circular", bias=False).double()
    op, prior = fsr.Periodic(conv, (1, 2, 2), 2), dense.rand(1, 2, 3, 4, 4)
    y = torch.rand_like(op(prior))
    dense.assert_near(fsr.solve(y, prior, op, 0.01), expected(y, prior, op, 0.01, None, prior.shape), 1e-9)


def test_derivatives_reach_what_the_function_closes_over():
    def solve(y, weight):
        op = fsr.Periodic(lambda x: F.conv2d(F.pad(x, (1, 0, 1, 0), "circular"), weight, stride=2), 2, 2)
        return fsr.solve(y, None, op, 0.1)

    inputs = dense.rand(2, 1, 2, 3).requires_grad_(), dense.rand(1, 2, 2, 2).requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("device", ["cpu", DEVICE], ids=str)
def test_its_responses_are_kept_until_anything_that_it_reads_changes(device):
    batches, settings = [], {"gain": 2.0}

    def function(x):
        batches.append(len(x))
        return settings["gain"] * weight * x

    with Accelerator() if device == DEVICE else torch.no_grad():
        weight, y = torch.ones(1).to(device), torch.rand(1, 1, 4, 4).to(device)
        op = fsr.Periodic(function, 2, 1)

        def check(gain):
            dense.assert_near(fsr.solve(y, y, op, 1e-7).cpu(), y.cpu() / gain, 1e-5)

        check(2)
        batches.clear()
        check(2)
        assert batches == [1]
        settings["gain"] = 4.0
        check(4)
        weight *= 2
        check(8)
        weight = weight / 4
        check(2)


@pytest.mark.parametrize(
    ("function", "period", "message"),
    [
        (torch.relu, 1, "not linear"),
        (lambda x: x.clamp(-1, 1), 1, "not linear"),
        (lambda x: x + 0.01, 1, "not linear.*remove any bias"),
        (
            nn.Conv2d(2, 2, 3, padding=1, bias=False),
            1,
            "not periodic.*shift by 1 along axis 2.*pad circularly",
        ),
        (nn.Conv2d(2, 2, 3, bias=False), 1, r"not periodic: it turns the size \(6, 8\) into \(4, 6\)"),
        (lambda x: x * torch.tensor([1.0, 2.0]).repeat(4), 1, "not periodic.*along axis 3"),
        (lambda x: x.flip(3), 2, "not periodic"),
        (lambda x: x - x.mean(0), 1, "treat all samples alike"),
        (torch.clone, 4, r"period 4 must divide x's size \(6, 8\)"),
    ],
)
def test_a_function_that_is_not_linear_and_periodic_is_refused(function, period, message):
    x = torch.rand(SHAPE)
    with pytest.raises(ValueError, match=message):
        fsr.solve(function(x), x, fsr.Periodic(function, period, 2), 0.1)


def test_responses_that_are_too_large_give_way_to_iterations_if_autograd_can_serve(monkeypatch):
    monkeypatch.setattr(periodic, "MOST_SAMPLES", 0)
    op, prior = fsr.Periodic(convolution(2, 3, 2), 2, 2), dense.rand(*SHAPE)
    y = torch.rand_like(op(prior))
    results = fsr.solve(y, prior, op, 0.01), expected(y, prior, op, 0.01, None, SHAPE)
    dense.assert_near(*results, 1e-9)
    dense.assert_near(*(torch.autograd.grad(x.square().sum(), op.function.weight)[0] for x in results), 1e-7)
    with torch.inference_mode():
        dense.assert_near(fsr.solve(y, prior, op, 0.01), results[1], 1e-9)
    with pytest.raises(ValueError, match="too large for memory"):
        fsr.solve(prior, prior, fsr.Periodic(torch.Tensor.detach, 2, 2), 0.01)
    with pytest.raises(ValueError, match="not linear"):
        fsr.solve(prior, prior, fsr.Periodic(torch.relu, 2, 2), 0.01)
