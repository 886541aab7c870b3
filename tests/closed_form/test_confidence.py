import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fsr_torch as fsr
from fsr_torch.metrics import psnr
from tests import dense
from tests.closed_form.test_transformed import TRANSFORMS
from tests.operators.examples import Average, Checkered, ExactAverage
from tests.stack.subjects import assert_same, needs_compiler
from tests.strategies import blurs


def check(op, a, shape, transform, mu=0.01, dtype=torch.float64, tolerance=1e-8):
    x = dense.rand(*shape)
    y, v = torch.rand_like(op(x)), x if transform is None else torch.rand_like(transform(x))
    c = 3 * torch.rand_like(y).square() * (torch.rand_like(y) < 0.7)
    c.flatten(2)[..., 0] = 1  # or a plane's mean may be anything
    t = torch.eye(a.shape[-1]).double() if transform is None else dense.module_matrix(transform, shape[2:])
    epsilon = 1e-8 * isinstance(transform, (fsr.Gradient, fsr.FilterBank))
    expected = dense.solve_transformed(c.sqrt() * y, v, c.sqrt().flatten(2)[..., None] * a, t, mu, epsilon)
    found = fsr.solve(y.where(c > 0, math.nan).to(dtype), v.to(dtype), op, mu, transform, confidence=c)
    dense.assert_near(found, expected, tolerance)


@pytest.mark.parametrize("name", [None, *TRANSFORMS])
@pytest.mark.parametrize("padding", ["periodic", *dense.PADDINGS])
@settings(max_examples=4)
@given(data=st.data(), mu=st.sampled_from([1, 1e-3]))
def test_every_padding_and_transform_agrees_with_dense(name, padding, data, mu):
    axes = (2,) if name in ("wavelet", "frame") else (2, 3)
    problem = data.draw(blurs(axes=axes) if padding == "periodic" else blurs(padding, False, axes))
    check(problem.op(), problem.matrix(), problem.shape, name and TRANSFORMS[name](len(problem.scale)), mu)


@pytest.mark.parametrize("name", [None, "gradient", "open gradient"])
@pytest.mark.parametrize(
    "op",
    [
        fsr.Resize(2.5),
        Average(),
        ExactAverage(),
        Checkered(),
        fsr.BlurDownsample(fsr.kernels.gaussian(5, 1), 2),
    ],
    ids=str,
)
def test_other_operators_in_float32(op, name):
    check(
        op,
        dense.module_matrix(op, (14, 16)),
        (2, 2, 14, 16),
        name and TRANSFORMS[name](2),
        1e-3,
        torch.float32,
        1e-4,
    )


@pytest.mark.slow
@pytest.mark.parametrize("transform", [None, fsr.Gradient()], ids=str)
@pytest.mark.parametrize("padding", ["circular", "valid"])
def test_derivatives(padding, transform):
    def solve(y, c, mu, kernel):
        return fsr.solve(y, None, fsr.BlurDownsample(kernel, 2, padding), mu, transform, confidence=c)

    shapes = (2, 2, 2, 3), (2, 1, 2, 3), (), (3, 2)
    inputs = [(dense.rand(*shape) + 0.1).requires_grad_() for shape in shapes]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_a_confidence_of_zero_gets_its_gradient_unless_the_sample_is_nan():
    op, y, prior = fsr.BlurDownsample(dense.rand(3, 3), 2), dense.rand(1, 1, 3, 4), dense.rand(1, 1, 6, 8)
    c = dense.rand(1, 1, 3, 4)
    c[..., 0, :2], y[..., 0, 0] = 0, math.nan
    a, leaves = dense.module_matrix(op, (6, 8)), (y.requires_grad_(), c.requires_grad_())
    weights = c.flatten() * y.isfinite().flatten()
    normal, right = a.T * weights @ a + 0.1 * torch.eye(48), a.T @ (weights * y.nan_to_num().flatten())
    results = (
        fsr.solve(y, prior, op, 0.1, confidence=c),
        torch.linalg.solve(normal, right + 0.1 * prior.flatten()),
    )
    torch.testing.assert_close(*(torch.autograd.grad(x.sin().sum(), leaves) for x in results))


@pytest.mark.parametrize(
    "model",
    [fsr.DataConsistency(), fsr.pretrained("prior"), fsr.pretrained()],
    ids=["layer", "prior", "unrolled"],
)
@torch.no_grad()
def test_missing_samples_touch_nothing(model, photo):
    op, x = fsr.Resize(2), photo[..., :64, :64]
    known = torch.rand(32, 32) > 0.2

    def restore(filler):
        y = op(x).where(known, filler)
        return (
            model(y, None, op, confidence=known)
            if isinstance(model, fsr.DataConsistency)
            else model(y, op, confidence=known)
        )

    torch.testing.assert_close(restore(math.nan), restore(-9999), atol=1e-4, rtol=0)
    assert psnr(restore(math.nan), x) > 27


@pytest.mark.parametrize("hole", [False, True])
@pytest.mark.parametrize(("transform", "most"), [(None, 25), (fsr.Gradient(), 200)], ids=str)
def test_iterations_stay_few(hole, transform, most, photo):
    op, known = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.2), 2), torch.rand(96, 96) > 0.3 * (not hole)
    known[30 : 30 + 30 * hole, 30:60] = False
    x = fsr.solve(op(photo), None, op, 1e-2, transform, confidence=known, max_iter=most)  # or it warns
    assert ((op(x) - op(photo)) * known).abs().mean() < 0.01


@pytest.mark.parametrize("how", ["vmap", pytest.param("compile", marks=[needs_compiler, pytest.mark.slow])])
def test_it_traces(how):
    def restore(y, c):
        return fsr.solve(y, None, fsr.Resize(2), 0.05, confidence=c)

    inputs = [torch.rand(2, n, 5, 6, requires_grad=True) for n in (3, 1)]
    if how == "vmap":
        x = torch.vmap(restore)(*(v[:, None] for v in inputs))[:, 0]
    else:
        x = torch.compile(restore, fullgraph=True, backend="aot_eager")(*inputs)
    assert_same(*([v, *torch.autograd.grad(v.square().sum(), inputs)] for v in (x, restore(*inputs))))


@pytest.mark.parametrize(
    ("confidence", "error", "message"),
    [
        (0.5, TypeError, "real tensor or a mask, got 0.5"),
        (torch.ones(3), ValueError, r"broadcast to y's shape \(1, 1, 4, 4\), got \(3,\)"),
        (-torch.ones(4), ValueError, "at least 0, got a tensor that holds -1"),
        (torch.full((4,), math.nan), ValueError, "holds nan"),
    ],
)
def test_errors(confidence, error, message):
    y = torch.ones(1, 1, 4, 4)
    with pytest.raises(error, match=message):
        fsr.solve(y, None, fsr.Resize(2), 0.1, confidence=confidence)
    with pytest.raises(error, match=message):
        fsr.admm(y, fsr.Resize(2), fsr.TotalVariation(0.1), confidence=confidence)
