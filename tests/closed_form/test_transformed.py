"""Theorem 1 with a transform."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fsr_torch as fsr
from tests import dense
from tests.operators.examples import Average, Checkered, Mixing
from tests.strategies import blurs

TRANSFORMS = {
    "gradient": lambda axes: fsr.Gradient(),
    "open gradient": lambda axes: fsr.Gradient("replicate"),
    "filters": lambda axes: fsr.FilterBank(dense.rand(3, *[2] * axes) - 0.5),
    "wavelet": lambda axes: fsr.Wavelet("db2", 2),
    "frame": lambda axes: fsr.Wavelet("haar", 2, undecimated=True),
}


def check(op, a, transform, shape, mu, dtype=torch.float64, tolerance=1e-9):
    x = dense.rand(*shape)
    y, v = torch.rand_like(op(x)).to(dtype), torch.rand_like(transform(x)).to(dtype)
    epsilon = 0 if isinstance(transform, fsr.Wavelet) else 1e-8
    expected = dense.solve_transformed(y, v, a, dense.module_matrix(transform, shape[2:]), mu, epsilon)
    result = fsr.solve(y, v, op, mu, transform)
    assert (result.shape, result.dtype) == (shape, dtype)
    dense.assert_near(result, expected, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("padding", ["periodic", *dense.BLUR_PADDINGS])
@settings(max_examples=12)
@given(data=st.data(), mu=st.sampled_from([10, 1e-2, 1e-4]))
def test_every_padding_agrees_with_dense(name, padding, data, mu):
    axes = (2,) if name in ("wavelet", "frame") else (2, 3)
    problem = data.draw(blurs(axes=axes) if padding == "periodic" else blurs(padding, False, axes))
    check(problem.op(), problem.matrix(), TRANSFORMS[name](len(problem.scale)), problem.shape, mu)


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(
    "op",
    [
        fsr.Resize(2.5),
        Average(),
        fsr.BlurDownsample(fsr.kernels.gaussian(5, 1), 2),
        fsr.BlurDownsample(fsr.kernels.motion(3, 3, 30), 3, "valid"),
    ],
)
def test_float32_is_exact_for_tiny_mu(name, op):
    a = dense.module_matrix(op, (18, 20))
    check(op, a, TRANSFORMS[name](2), (2, 2, 18, 20), 1e-9, torch.float32, 1e-5)


@pytest.mark.parametrize("padding", ["circular", "reflect"])
@pytest.mark.parametrize("filters", [[[[1.0, -1.0]]], [[[0.0, 1, 0], [1, -4, 1], [0, 1, 0]]]])
def test_filters_that_vanish_at_some_frequencies(padding, filters):
    op = fsr.BlurDownsample(dense.rand(3, 3), 2, padding)
    a = dense.module_matrix(op, (10, 12))
    check(op, a, fsr.FilterBank(torch.tensor(filters)), (1, 1, 10, 12), 1e-2, torch.float32, 1e-5)


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_an_operator_that_masks_samples(name, dtype, tolerance):
    a = dense.module_matrix(Checkered(), (12, 14))
    check(Checkered(), a, TRANSFORMS[name](2), (2, 1, 12, 14), 1e-3, dtype, tolerance)


def test_an_operator_that_mixes_channels():
    y, transform = dense.rand(3, 2, 3, 4), fsr.Gradient("replicate")
    a = torch.kron(
        torch.tensor([[1, 0.3], [0.3, 1]], dtype=y.dtype), dense.module_matrix(Average(), (6, 8)).contiguous()
    )
    t = torch.block_diag(*[dense.module_matrix(transform, (6, 8))] * 2)
    expected = dense.solve_transformed(y.view(3, 1, -1), torch.zeros(3, 1, len(t)), a, t, 1e-2)
    dense.assert_near(fsr.solve(y, None, Mixing(), 1e-2, transform), expected, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("padding", dense.BLUR_PADDINGS)
def test_first_and_second_derivatives(name, padding):
    transform = TRANSFORMS[name](2)

    def solve(y, v, mu, kernel, *filters):
        layer = fsr.DataConsistency(transform=fsr.FilterBank(*filters) if filters else transform)
        return layer(y, v, fsr.BlurDownsample(kernel, 2, padding), mu)

    x, kernel = dense.rand(2, 1, 4, 6), dense.rand(2, 3)
    y, mu = fsr.BlurDownsample(kernel, 2, padding)(x), dense.rand(2, 1, 1, 1) + 0.1
    v = torch.rand_like(transform(x))
    inputs = [t.clone().requires_grad_() for t in (y, v, mu, kernel, *transform.buffers())]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("padding", ["circular", "reflect"])
def test_float32_gradients_survive_the_singular_mean(padding):
    op = fsr.BlurDownsample(fsr.kernels.gaussian(9, 2), 4, padding)
    y, weights = dense.rand(1, 1, 64, 48), dense.rand(1, 1, 256, 192)

    def run(y):
        x = fsr.solve(y.requires_grad_(), None, op, 1e-3, fsr.Gradient(padding))
        return x, torch.autograd.grad((x * weights).sum(), y)[0]

    for single, double in zip(run(y.float()), run(y), strict=True):
        dense.assert_near(single, double, 2e-5)


@pytest.mark.parametrize("gradient", ["circular", "replicate"])
@pytest.mark.parametrize("padding", dense.BLUR_PADDINGS)
@pytest.mark.parametrize("size", [256, 255])
def test_iterations_stay_few_on_large_pictures(padding, gradient, size):
    op, transform = fsr.BlurDownsample(fsr.kernels.gaussian(9, 3), 4, padding), fsr.Gradient(gradient)
    x = torch.rand(1, 1, size, size).cumsum(2) / size
    result = fsr.solve(op(x), transform(x), op, 1e-3, transform, max_iter=50)  # or it warns, which fails
    dense.assert_near(result, x, 1e-4)


@given(
    st.lists(st.tuples(st.integers(1, 5), st.integers(1, 4)), min_size=2, max_size=3),
    st.sampled_from(["bicubic", "bilinear", "box", "lanczos", "gaussian"]),
    st.sampled_from(["renormalize", "symmetric", "replicate"]),
)
def test_reductions_by_whole_scales_in_the_cosine_basis(axes, filter, padding):
    axes = axes if len(axes) == 2 else [(min(m, 3), min(s, 2)) for m, s in axes]
    op, gradient = fsr.Resize([s for _, s in axes], filter, padding), fsr.Gradient("replicate")
    size = [m * s for m, s in axes]
    y, v = dense.rand(2, 2, *[m for m, _ in axes]), dense.rand(2, 2, len(axes), *size)
    a, t = dense.module_matrix(op, size), dense.module_matrix(gradient, size)
    expected = dense.solve_transformed(y, v, a, t, 1e-3)
    dense.assert_near(fsr.solve(y, v, op, 1e-3, gradient), expected, 1e-8)
    dense.assert_near(fsr.solve(y.float(), v.float(), op, 1e-3, gradient), expected, 2e-5)


def test_the_cosine_basis_needs_few_steps(photo):
    op, gradient = fsr.Resize(4), fsr.Gradient("replicate")
    rough = fsr.solve(op(photo), None, op, 1e-3, gradient, max_iter=5, tol=1e-4)
    dense.assert_near(rough, fsr.solve(op(photo), None, op, 1e-3, gradient), 1e-3)
