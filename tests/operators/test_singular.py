"""Operators whose A Aᵀ is singular, and a μ for each channel where channels mix."""

import pytest
import torch

import fsr_torch as fsr
from fsr_torch.deepinv import Physics
from tests import dense
from tests.operators.examples import Average, ExactAverage, ExactMixing, ExactRepeated, Mixing, Repeated
from tests.operators.random_operators import expected, peaked
from tests.stack.subjects import needs_compiler

SHAPE = (2, 2, 8, 10)
KERNEL = torch.tensor([[0.05, 0.1], [0.1, 0.75]])
SINGULAR = {
    "tall": Repeated(),
    "taller picture": Repeated("rows"),
    "frames": Repeated("frames"),
    "own inverse": ExactRepeated(),
    "own inverse of frames": ExactRepeated("frames"),
    "wide": Repeated() @ Average(),
    "stack": fsr.Stack(Average(), Average()),
    "bordered": Repeated() @ fsr.BlurDownsample(KERNEL, 2, "reflect"),
    "equal frames": fsr.Frames(KERNEL, 2, torch.zeros(2, 2), "reflect"),
    "many equal frames": fsr.Frames(KERNEL, 2, torch.zeros(5, 2), "reflect"),
}


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("mu", [1e-10, 1e-6, 1e-3])
@pytest.mark.parametrize("confidence", [False, True])
def test_the_pseudo_inverse_of_a_noisy_y_and_its_gradient(name, mu, confidence):
    op, x = SINGULAR[name], torch.rand(SHAPE)
    y = dense.each(lambda part: (part + 0.1 * torch.randn_like(part)).requires_grad_(), op(x))
    c = dense.each(lambda part: 0.5 + torch.rand_like(part), y) if confidence else None
    results = fsr.solve(y, 0 * x, op, mu, confidence=c), expected(y, 0 * x, op, mu, None, SHAPE, c)
    dense.assert_near(*results, 1e-4)
    gradients = (torch.autograd.grad((found.flatten() * x.flatten()).sum(), y) for found in results)
    dense.assert_near(*map(dense.flat, gradients), 1e-3)


def test_a_mu_for_each_sample_may_have_the_axes_of_y():
    op, x, mu = Repeated("frames"), dense.rand(*SHAPE), dense.rand(2, 1, 1, 1) + 0.1
    dense.assert_near(
        fsr.solve(op(x), x / 2, op, mu[:, None]), expected(op(x), x / 2, op, mu, None, SHAPE), 1e-9
    )


def test_the_pseudo_inverse_of_the_physics():
    y = torch.rand(2, 4, 8, 10)
    dense.assert_near(Physics(Repeated()).A_dagger(y), (y[:, :2] + y[:, 2:] / 2) / 1.25, 1e-6)


@pytest.mark.parametrize("op", [Mixing(), ExactMixing(), ExactAverage(), Repeated()], ids=str)
@pytest.mark.parametrize("transform", [None, fsr.Gradient("replicate")], ids=str)
def test_mu_weighs_the_channels_of_x(op, transform):
    x, mu = dense.rand(*SHAPE), torch.tensor([1e-3, 1.0], dtype=torch.float64).view(2, 1, 1)
    y, v = torch.rand_like(op(x)), x if transform is None else transform(x)
    dense.assert_near(fsr.solve(y, v, op, mu, transform), expected(y, v, op, mu, transform, SHAPE), 1e-7)


def test_an_own_inverse_still_serves_channels_that_stay_apart():
    x, mu = dense.rand(*SHAPE), dense.rand(2, 2, 1, 1) + 0.01
    y = torch.rand_like(Average()(x))
    dense.assert_near(
        fsr.solve(y, x, ExactAverage(), mu, max_iter=1), expected(y, x, Average(), mu, None, SHAPE), 1e-12
    )


class Ridge(fsr.Regularizer):
    def prox(self, v, step):
        return v / (1 + step)


@pytest.mark.parametrize("op", [Mixing(), fsr.MixChannels(peaked(2, 2)) @ fsr.BlurDownsample(KERNEL, 2)])
@torch.no_grad()
def test_so_do_the_mu_and_the_weight_of_admm(op):
    y, weight = dense.rand(2, 2, 4, 5), torch.tensor([0.02, 0.5], dtype=torch.float64).view(2, 1, 1)
    result = fsr.admm(y, op, Ridge(weight), mu=weight.flip(0).sqrt() / 3, max_iter=999, tol=1e-8)
    dense.assert_near(result.x, expected(y, 0 * result.x, op, weight, None, SHAPE), 1e-5)


@pytest.mark.parametrize("how", ["vmap", pytest.param("compile", marks=[needs_compiler, pytest.mark.slow])])
def test_a_traced_own_inverse_raises_where_it_would_be_wrong(how):
    def traced(op, mu):
        def solve(y):
            return fsr.solve(y, torch.zeros(SHAPE), op, mu)

        y = torch.rand_like(op(torch.rand(SHAPE)))
        torch.compiler.reset()
        if how == "vmap":
            return torch.func.jvp(solve, (y,), (y,))[0], solve(y)
        return torch.compile(solve, fullgraph=True, backend="aot_eager")(y), solve(y)

    mu = torch.tensor([0.1, 1.0]).view(2, 1, 1)
    dense.assert_near(*traced(ExactAverage(), mu), 1e-6)
    dense.assert_near(*traced(ExactRepeated(), 0.1), 1e-5)
    with pytest.raises((ValueError, RuntimeError), match="mu differs between channels"):
        traced(ExactMixing(), mu)
    with pytest.raises((ValueError, RuntimeError), match="mu is too small"):
        traced(ExactRepeated(), 1e-10)
