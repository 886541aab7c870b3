import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fsr_torch as fsr
from tests import dense
from tests.strategies import blurs


@pytest.mark.parametrize("padding", dense.BLUR_PADDINGS)
@given(data=st.data(), mu=st.sampled_from([1, 1e-2, 1e-4]))
def test_float64_agrees_with_dense(padding, data, mu):
    problem = data.draw(blurs(padding, divisible=False))
    op, prior = problem.op(), dense.rand(*problem.shape)
    y = torch.rand_like(op(prior))
    x = fsr.solve(y, prior, op, mu)
    assert x.shape == prior.shape
    dense.assert_near(x, dense.solve(y, prior, problem.matrix(), mu), 1e-9)


@pytest.mark.parametrize("padding", dense.BLUR_PADDINGS)
@given(data=st.data())
def test_float32_is_exact_for_tiny_mu(padding, data):
    problem = data.draw(blurs(padding, divisible=False, peaked=True))
    op, prior = problem.op(torch.float32), torch.rand(problem.shape)
    y = torch.rand_like(op(prior))
    dense.assert_near(fsr.solve(y, prior, op, 1e-9), dense.solve(y, prior, problem.matrix(), 1e-9), 1e-5)


@pytest.mark.parametrize(
    ("padding", "shape", "kernel", "scale"),
    [
        ("circular", (2, 2, 4, 6), (2, 1, 3, 2), 2),
        ("circular", (1, 2, 3, 3), (1, 2, 4, 5), (1, 3)),
        ("circular", (1, 1, 2, 4, 2), (2, 3, 1), 2),
        *[(padding, (1, 1, 5, 6), (3, 2), 2) for padding in dense.BLUR_PADDINGS],
    ],
)
def test_first_and_second_derivatives(padding, shape, kernel, scale):
    def solve(y, prior, mu, kernel):
        return fsr.solve(y, prior, fsr.BlurDownsample(kernel, scale, padding), mu)

    prior, kernel = dense.rand(*shape), dense.rand(*kernel)
    y = torch.rand_like(fsr.BlurDownsample(kernel, scale, padding)(prior))
    mu = dense.rand(shape[0], *[1] * (len(shape) - 1)) + 0.1
    inputs = [t.requires_grad_() for t in (y, prior, mu, kernel)]
    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=padding != "circular")


@pytest.mark.parametrize("padding", ["circular", "reflect"])
def test_a_separable_kernel_gets_its_whole_gradient(padding):
    y, kernel = dense.rand(1, 1, 3, 11), (dense.rand(3, 1) * dense.rand(1, 3)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda k: fsr.solve(y, None, fsr.BlurDownsample(k, 2, padding), 0.1), kernel
    )


def test_derivatives_reach_a_network_that_predicts_the_kernel_and_mu():
    def solve(y, weight):
        code = weight @ y.flatten()
        op = fsr.BlurDownsample(code[:4].softmax(0).view(2, 2), 2)
        return fsr.solve(y, None, op, code[4].exp())

    inputs = dense.rand(1, 1, 2, 3).requires_grad_(), (dense.rand(5, 6) - 0.7).requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs)


def test_derivatives_through_resize():
    def solve(y, mu):
        return fsr.solve(y, None, fsr.Resize(1.5), mu)

    inputs = dense.rand(1, 2, 3, 4).requires_grad_(), (dense.rand(2, 1, 1) + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs)
    assert torch.autograd.gradgradcheck(solve, inputs)


@pytest.mark.parametrize(
    "op",
    [
        fsr.Resize(2.5),
        fsr.BlurDownsample(fsr.kernels.gaussian(5, 1), 3, offset=(0, 2)),
        fsr.BlurDownsample(fsr.kernels.box(4), 4, "reflect"),
        fsr.BlurDownsample(fsr.kernels.box((2, 5)), 2, "valid"),
    ],
)
def test_the_default_prior_is_aligned(op):
    """Bicubic interpolation reproduces a ramp, and a large μ returns the prior."""
    height, width = op.adjoint(torch.ones(1, 1, 16, 16)).shape[2:]
    ramp = (torch.arange(height)[:, None] + 2.0 * torch.arange(width))[None, None]
    x = fsr.solve(op(ramp), None, op, 1e9)
    assert (x - ramp)[..., 14:-14, 14:-14].abs().max() < 0.03


def test_strided_inputs_and_in_place_work_on_the_result():
    op, y = fsr.BlurDownsample(dense.rand(3, 3), 2), dense.rand(2, 3, 4, 3).mT
    prior = dense.rand(2, 6, 8, 3).permute(0, 3, 1, 2).requires_grad_()
    expected = dense.solve(y, prior, dense.blur_matrix(op.kernel, (6, 8), (2, 2)), 0.1).relu()
    x = fsr.solve(y, prior, op, 0.1).relu_()
    dense.assert_near(x, expected, 1e-9)
    dense.assert_near(*(torch.autograd.grad(v.sum(), prior)[0] for v in (x, expected)), 1e-9)


def test_conjugate_gradients_warn_when_they_stop_short():
    op = fsr.BlurDownsample(fsr.kernels.motion(9, 8, 30), 2, "reflect")
    with pytest.warns(fsr.ConvergenceWarning, match="within 2 iterations"):
        fsr.solve(torch.rand(1, 1, 16, 16), None, op, 1e-4, max_iter=2)


Y, X, OP = torch.ones(2, 3, 4, 4), torch.ones(2, 3, 8, 8), fsr.BlurDownsample(torch.ones(3, 3), 2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((Y, X[..., :6], OP, 1), ValueError, r"expected a shape such as \(2, 3, 8, 8\)"),
        ((Y, X[:1], OP, 1), ValueError, r"expected a shape such as \(2, 3, 8, 8\)"),
        ((Y[:, :1], X, fsr.Resize(2), 1), ValueError, r"expected a shape such as \(2, 1, 8, 8\)"),
        ((Y[0], X[0], OP, 1), ValueError, r"\(B, C, H, W\).*got \(3, 4, 4\)"),
        ((Y, X.to("meta"), OP, 1), ValueError, "prior is on meta but y is on cpu"),
        ((Y, X, OP, torch.ones(1, device="meta")), ValueError, "mu is on meta"),
        ((Y.byte(), X, OP, 1), TypeError, "floating-point.*uint8"),
        ((Y, X.long(), OP, 1), TypeError, "floating-point.*int64"),
        ((Y, X, OP, torch.tensor(1)), TypeError, "floating-point.*int64"),
        ((Y, X, OP, 0), ValueError, "positive.*got 0"),
        ((Y, X, OP, -1e-3), ValueError, "positive.*got -0.001"),
        ((Y, X, OP, float("nan")), ValueError, "finite, got nan"),
        ((Y, X, OP, 1e-60), ValueError, "in torch.float32"),
        ((Y, X, OP, torch.ones(2)), ValueError, r"broadcast to \(2, 3, 1, 1\), got shape \(2,\)"),
        ((Y, X, OP.kernel, 1), TypeError, "fsr.Degradation, got Tensor"),
    ],
)
def test_errors(arguments, error, message):
    with pytest.raises(error, match=message):
        fsr.solve(*arguments)
