import warnings

import pytest
import torch
from torch import nn

import fsr_torch as fsr
from tests import dense


class Matrix(fsr.Degradation):
    """Any linear map of 2×4×4 pictures to 1×2×3 ones."""

    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def forward(self, x):
        return (x.flatten(1) @ self.weight.T).view(-1, 1, 2, 3)

    def adjoint(self, y, size=None):
        return (y.flatten(1) @ self.weight).view(-1, 2, 4, 4)


class Masked(fsr.BlurDownsample):
    def forward(self, x):
        return super().forward(x).tril()

    def adjoint(self, y, size=None):
        return super().adjoint(y.tril(), size)


class Identity(fsr.Degradation):
    def forward(self, x):
        return x

    def adjoint(self, y, size=None):
        return y


def test_an_operator_that_mixes_channels():
    weight, y, prior = dense.rand(6, 32), dense.rand(3, 1, 2, 3), dense.rand(3, 2, 4, 4)
    expected = dense.solve(y, prior.view(3, 1, 8, 4), weight, 1e-3)
    dense.assert_near(fsr.solve(y, prior, Matrix(weight), 1e-3), expected, 1e-9)


def test_a_subclass_that_changes_a_built_in_operator():
    op, y, prior = Masked(dense.rand(3, 3), 2), dense.rand(2, 1, 4, 4), dense.rand(2, 1, 8, 8)
    expected = dense.solve(y, prior, dense.module_matrix(op, (8, 8)), 1e-2)
    dense.assert_near(fsr.solve(y, prior, op, 1e-2), expected, 1e-9)


def test_an_operator_that_returns_its_input_leaves_the_arguments_alone():
    y, prior = torch.ones(1, 1, 2, 2), torch.zeros(1, 1, 2, 2)
    dense.assert_near(fsr.solve(y, prior, Identity(), 3), y / 4, 1e-7)
    assert prior.eq(0).all()
    assert y.eq(1).all()


def test_derivatives_reach_its_tensors():
    inputs = [t.requires_grad_() for t in (dense.rand(1, 1, 2, 3), dense.rand(1, 2, 4, 4), dense.rand(6, 32))]

    def solve(y, prior, weight):
        return fsr.solve(y, prior, Matrix(weight), 0.3)

    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_backward_uses_the_tensors_of_the_forward_pass():
    weight, y, prior = nn.Parameter(dense.rand(6, 32)), dense.rand(1, 1, 2, 3), dense.rand(1, 2, 4, 4)
    (expected,) = torch.autograd.grad(dense.solve(y, prior.view(1, 1, 8, 4), weight, 0.3).sum(), weight)
    op = Matrix(weight)
    x = fsr.solve(y, prior, op, 0.3)
    op.weight = nn.Parameter(dense.rand(6, 32))
    x.sum().backward()
    dense.assert_near(weight.grad, expected, 1e-9)


def test_a_gradient_that_would_be_lost_is_an_error():
    gain = torch.ones((), requires_grad=True)

    class Hidden(Identity):
        def forward(self, x):
            return gain * x

    with pytest.raises(ValueError, match="none of its attributes"):
        fsr.solve(torch.ones(1, 1, 2, 2), None, Hidden(), 1)


def test_an_adjoint_of_the_wrong_size_is_an_error():
    class Halve(Identity):
        def forward(self, x):
            return x[..., ::2, ::2]

    with pytest.raises(ValueError, match=r"adjoint returned shape \(1, 1, 2, 2\)"):
        fsr.solve(torch.ones(1, 1, 2, 2), torch.zeros(1, 1, 4, 4), Halve(), 1)


def test_an_adjoint_of_the_wrong_scale_gives_a_warning():
    class Double(Identity):
        def forward(self, x):
            return 2 * x

    with pytest.warns(UserWarning, match=r"not the adjoint.*is 16 but.*is 8"):
        fsr.solve(torch.ones(1, 1, 2, 2), torch.ones(1, 1, 2, 2), Double(), 1)


class Careless(fsr.Degradation):
    def __init__(self, blur, adjoint):
        super().__init__()
        self.blur, self.wrong = blur, adjoint

    def forward(self, x):
        return self.blur(x)

    def adjoint(self, y, size=None):
        return self.wrong(self.blur, y)


MISTAKES = {
    "shifted": lambda op, y: op.adjoint(y).roll(1, 3),
    "not flipped": lambda op, y: fsr.BlurDownsample(op.kernel.flip(0, 1), 2, op.padding).adjoint(y),
    "other borders": lambda op, y: fsr.BlurDownsample(op.kernel, 2, "replicate").adjoint(y),
}


@pytest.mark.parametrize("width", [1, 6])
@pytest.mark.parametrize("mistake", MISTAKES.values(), ids=MISTAKES)
def test_an_adjoint_that_smooth_pictures_would_pass_gives_a_warning(mistake, width, photo):
    kernel = fsr.kernels.gaussian(6 * width + 1, width) * torch.linspace(0.7, 1.3, 6 * width + 1)
    op, x = Careless(fsr.BlurDownsample(kernel, 2), mistake), photo[..., :96, :96]
    for _ in range(2):
        with pytest.warns(UserWarning, match="Careless.adjoint is not the adjoint"):
            fsr.solve(op(x), x, op, 1.0, tol=1e-2)


def test_an_adjoint_in_half_precision_gives_none():
    op = Careless(fsr.BlurDownsample(torch.rand(5, 5), 2), lambda op, y: op.adjoint(y.bfloat16()).float())
    x = torch.rand(1, 3, 32, 32)
    with warnings.catch_warnings(action="error"):
        assert fsr.solve(op(x) / 2, x, op, 10.0, tol=1e-2).isfinite().all()
