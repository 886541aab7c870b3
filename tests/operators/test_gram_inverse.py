import pytest
import torch
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.operators.examples import Average, ExactAverage
from tests.stack.subjects import Network, assert_same, needs_compiler, picture, run


class Dimmed(fsr.Degradation):
    """A built-in operator with a learned gain, whose inverse it borrows."""

    def __init__(self, inner):
        super().__init__()
        self.inner, self.gain = inner, nn.Parameter(torch.tensor(0.8))

    def forward(self, x):
        return self.gain * self.inner(x)

    def adjoint(self, y, size=None):
        return self.gain * self.inner.adjoint(y, size)

    def gram_inverse(self, r, mu, size=None):
        return self.inner.gram_inverse(r, mu / self.gain**2, size) / self.gain**2


class Doubled(ExactAverage):
    """Its parent's inverse is no longer right."""

    def forward(self, x):
        return 2 * super().forward(x)

    def adjoint(self, y, size=None):
        return 2 * super().adjoint(y)


def dimmed():
    return Dimmed(fsr.BlurDownsample(torch.rand(3, 4) / 6, 2))


@pytest.mark.parametrize("make", [ExactAverage, Average, dimmed, lambda: fsr.Resize(2)])
def test_it_is_the_dense_inverse(make):
    op, r = make().double(), dense.rand(2, 1, 3, 4).requires_grad_()
    a, mu = dense.module_matrix(op, (6, 8)), (dense.rand(2, 1, 1, 1) + 0.1).requires_grad_()
    expected = torch.linalg.solve(a @ a.T + mu * torch.eye(12), r.flatten(2)[..., None])
    dense.assert_near(op.gram_inverse(r, mu), expected, 1e-11)
    assert torch.autograd.gradcheck(op.gram_inverse, (r, mu))


@pytest.mark.parametrize(("make", "iterations"), [(ExactAverage, 1), (dimmed, 1), (Doubled, 99)])
def test_the_solve_uses_it_only_for_the_forward_that_it_was_written_for(make, iterations):
    op, y, prior = make().double(), dense.rand(2, 1, 3, 4), dense.rand(2, 1, 6, 8)
    x = fsr.solve(y, prior, op, 1e-3, max_iter=iterations)
    dense.assert_near(x, dense.solve(y, prior, dense.module_matrix(op, (6, 8)), 1e-3), 1e-11)


def test_a_wrong_one_gives_a_warning():
    class Wrong(Average):
        def gram_inverse(self, r, mu, size=None):
            return r / (1 + mu)

    with pytest.warns(UserWarning, match="gram_inverse does not invert"):
        fsr.solve(torch.ones(1, 1, 2, 2), None, Wrong(), 0.1)


@pytest.mark.parametrize("make", [ExactAverage, dimmed])
def test_it_maps(make):
    model, y = Network(make()), picture()
    gradient = torch.vmap(torch.func.grad(lambda y: model(y).square().mean()))(y[None])[0]
    assert_same([torch.vmap(model)(y[None])[0], gradient], run(model, y)[:2])


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("make", [ExactAverage, dimmed])
def test_it_compiles_and_exports(make):
    torch.compiler.reset()
    model, y = Network(make()), picture()
    assert_same(run(torch.compile(model, fullgraph=True, backend="aot_eager"), y), run(model, y))
    assert_same([torch.export.export(model, (y,)).module()(y)], [model(y)])
