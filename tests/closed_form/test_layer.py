import pytest
import torch
from torch import nn

import fsr_torch as fsr
from tests import dense


@pytest.mark.parametrize("mu", [0.02, torch.tensor([0.5, 0.02], dtype=torch.float64).view(1, 2, 1, 1)])
def test_agrees_with_dense_and_takes_replacements(mu):
    y, prior, kernel = dense.rand(2, 2, 3, 4), dense.rand(2, 2, 6, 8), dense.rand(3, 3)
    op = fsr.BlurDownsample(kernel, 2)
    expected = dense.solve(y, prior, dense.blur_matrix(kernel, (6, 8), (2, 2)), mu)
    dense.assert_near(fsr.DataConsistency(op, mu)(y, prior), expected, 1e-9)
    dense.assert_near(fsr.DataConsistency(op, mu, learn_mu=True)(y, prior), expected, 1e-6)
    dense.assert_near(fsr.DataConsistency(fsr.Resize(3), 5)(y, prior, op, mu), expected, 1e-9)


def test_a_learned_mu_stays_positive():
    layer = fsr.DataConsistency(fsr.Resize(2), 0.1, learn_mu=True)
    x = torch.rand(1, 1, 8, 8)
    (layer(layer.op(x), torch.zeros_like(x)) - x).square().sum().backward()
    torch.optim.SGD(layer.parameters(), 1e6).step()
    assert 0 < layer.mu < 1e-30


def test_training_finds_the_kernel():
    x, truth = torch.rand(4, 1, 16, 16), fsr.kernels.anisotropic(3, (1.5, 0.5), 40)
    y = fsr.BlurDownsample(truth, 2)(x)
    layer = fsr.DataConsistency(fsr.BlurDownsample(nn.Parameter(fsr.kernels.box(3)), 2))
    optimizer = torch.optim.Adam(layer.parameters(), 1e-2)
    for _ in range(200):
        optimizer.zero_grad()
        (layer(y, x) - x).square().sum().backward()
        optimizer.step()
    dense.assert_near(layer.op.kernel, truth, 1e-3)


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ({}, ["op.kernel"]),
        ({"learn_mu": True}, ["log_mu", "op.kernel"]),
        ({"mu": torch.ones(1)}, ["fixed_mu", "op.kernel"]),
    ],
)
def test_the_stored_names_stay_as_released(options, keys):
    layer = fsr.DataConsistency(fsr.BlurDownsample(torch.rand(3, 3), 2), **options)
    layer(torch.rand(1, 1, 4, 4), None)
    assert list(layer.state_dict()) == keys


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fsr.DataConsistency()(torch.ones(1, 1, 2, 2), None), "no operator"),
        (lambda: fsr.DataConsistency(mu=0), "positive"),
        (lambda: fsr.DataConsistency(mu=torch.tensor([1.0, -2.0])), "holds -2.0"),
        (lambda: fsr.DataConsistency(mu=nn.Parameter(torch.ones(()))), "learn_mu=True"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
