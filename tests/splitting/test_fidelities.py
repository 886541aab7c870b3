"""Other data terms, a confidence and bounds, against SciPy's L-BFGS-B on dense matrices."""

import math

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

import fsr_torch as fsr
from fsr_torch.metrics import psnr
from tests import dense
from tests.simulated.compare import assert_as_on_the_cpu
from tests.splitting.test_admm import OPERATORS


class Smooth(fsr.Regularizer):
    def prox(self, v, step):
        return v / (1 + step)

    def value(self, v):
        return v.square() / 2


class Absolute(fsr.Fidelity):
    def prox(self, v, y, step):
        return v - (v - y).clamp(-step, step)


TERMS = {
    "squared": (None, lambda z, y: (z - y) ** 2 / 2),
    "huber": (fsr.Huber(0.05), lambda z, y: F.huber_loss(z, y, "none", 0.05)),
    "poisson": (fsr.Poisson(0.5), lambda z, y: (z - y + y * (y / z).log()) / 0.5),
}
CASES = [
    *((name, "huber", fsr.Gradient("replicate")) for name in OPERATORS),
    *(("circular", term, t) for term in TERMS for t in (None, fsr.Gradient(), fsr.Wavelet("haar", 1))),
    ("valid", "poisson", fsr.FilterBank(torch.tensor([[[1.0, -1], [0.2, 0]]]))),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "term", "transform"), CASES, ids=str)
def test_the_minimum_is_that_of_another_solver(name, term, transform):
    op, (fidelity, cost), y = OPERATORS[name], TERMS[term], dense.rand(1, 1, 4, 4) + 0.05
    size, c = op.adjoint(y).shape[2:], 2 * torch.rand_like(y) * (torch.rand_like(y) < 0.8)
    a, t = dense.module_matrix(op, size), dense.module_matrix(transform or torch.clone, size)

    def objective(x):
        x = torch.tensor(x, requires_grad=True)
        value = (c.flatten() * cost(a @ x, y.flatten())).sum() + 0.02 * (t @ x).square().sum() / 2
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    start, tight = [0.5] * size.numel(), {"ftol": 1e-14, "gtol": 1e-10}
    best = scipy.optimize.minimize(
        objective, start, jac=True, bounds=[(0.2, 0.7)] * len(start), options=tight
    )
    options = {"confidence": c, "fidelity": fidelity, "bounds": (0.2, 0.7)}
    result = fsr.admm(
        y.where(c > 0, math.nan), op, Smooth(0.02, transform), max_iter=3000, tol=1e-6, **options
    )
    assert result.converged
    assert 0.2 <= result.x.min() <= result.x.max() <= 0.7
    assert result.objective.item() == pytest.approx(best.fun, rel=1e-4)
    dense.assert_near(result.x, torch.tensor(best.x), 2e-3)


@pytest.mark.parametrize(
    ("fidelity", "weight"), [(fsr.Huber(0.003), 3e-4), (Absolute(), 0.1)], ids=["huber", "own"]
)
def test_outliers_barely_count(fidelity, weight, photo):
    op, x = fsr.BlurDownsample(fsr.kernels.gaussian(7, 1.0), 2), photo[:, :1, :96, :96]
    y = op(x).where(torch.rand(48, 48) > 0.05, torch.rand(48, 48).round())
    squared = max(psnr(fsr.admm(y, op, fsr.TotalVariation(w), max_iter=40).x, x) for w in (0.01, 0.03, 0.06))
    assert (
        psnr(fsr.admm(y, op, fsr.TotalVariation(weight), fidelity=fidelity, max_iter=80).x, x) > squared + 4
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_bounds_hold_exactly_from_the_first_iteration(dtype):
    y = torch.rand(1, 1, 8, 8).to(dtype)
    x = fsr.admm(y, fsr.Resize(2), fsr.TotalVariation(1e-3), max_iter=1, bounds=(0.3, 0.6)).x
    assert x.dtype == dtype
    assert 0.3 <= x.float().min() < x.float().max() <= 0.6


def restore(y, c, parameter, low, kind):
    options = {"confidence": c, "fidelity": kind(parameter), "bounds": (low, None), "max_iter": 3, "tol": 0}
    return fsr.admm(y, fsr.Resize(2), fsr.TotalVariation(0.01), **options).x


@pytest.mark.slow
@pytest.mark.parametrize("kind", [fsr.Huber, fsr.Poisson])
def test_derivatives_and_the_simulated_accelerator(kind):
    inputs = [dense.rand(1, 1, 3, 4) + 0.1, dense.rand(3, 4) + 0.1, dense.rand() + 0.02, dense.rand() / 2]
    assert_as_on_the_cpu(restore, *(v.float() for v in inputs), kind, tolerance=1e-3)
    assert torch.autograd.gradcheck(
        lambda *v: restore(*v, kind), [v.requires_grad_() for v in inputs], fast_mode=True
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fidelity": "huber"}, TypeError, "fsr.Fidelity, got str"),
        ({"fidelity": fsr.Poisson()}, ValueError, "needs counts, and y holds -1"),
        ({"bounds": (1, 0)}, ValueError, r"\(least, largest\), got \(1, 0\)"),
        ({"bounds": 0}, ValueError, "must be a pair"),
    ],
)
def test_errors(options, error, message):
    with pytest.raises(error, match=message):
        fsr.admm(-torch.ones(1, 1, 4, 4), fsr.Resize(2), fsr.TotalVariation(0.1), **options)
