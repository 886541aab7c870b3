"""A μ or a weight for each pixel."""

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fsr_torch as fsr
from tests import dense
from tests.operators.random_operators import (
    OTHER_TRANSFORMS,
    PERIODIC_TRANSFORMS,
    is_determined,
    operators,
    peaked,
)
from tests.simulated.compare import assert_as_on_the_cpu
from tests.stack.subjects import assert_same, needs_compiler

TRANSFORMS = PERIODIC_TRANSFORMS | OTHER_TRANSFORMS | {"frame": lambda c: fsr.Wavelet("haar", 1, True)}


@pytest.mark.parametrize(
    "name", ["none", "gradient", "open gradient", "filters", "frame", "gradient of a mix"]
)
@settings(max_examples=settings().max_examples // 4)
@given(st.booleans().flatmap(operators), st.booleans(), st.booleans())
@torch.no_grad()
def test_a_map_of_mu_agrees_with_dense(name, problem, shared, weighted):
    op, shape = problem
    transform, x = TRANSFORMS[name](shape[1]), dense.rand(*shape)
    assume(is_determined(op, transform, shape))
    y, v = dense.each(torch.rand_like, op(x)), torch.rand_like(x if transform is None else transform(x))
    mu = 0.01 * 100 ** dense.rand(*(shape[2:] if shared else shape))
    c = dense.each(lambda part: torch.rand_like(part) + 0.2 if weighted else torch.ones_like(part), y)
    weights = (mu.expand(shape) if v.ndim == 4 else mu.expand(shape)[:, :, None].expand_as(v)).flatten(1)
    a, t = (dense.whole_matrix(f or torch.clone, shape) for f in (op, transform))
    expected = dense.minimiser(dense.flat(y), a, dense.flat(c), v.flatten(1), t, weights, 0 * x.flatten(1))
    dense.assert_near(fsr.solve(y, v, op, mu, transform, confidence=c if weighted else None), expected, 1e-4)


@pytest.mark.parametrize("transform", [None, fsr.Gradient()], ids=str)
def test_derivatives_reach_the_map(transform):
    def solve(y, prior, mu, kernel):
        return fsr.solve(
            y, prior if transform is None else transform(prior), fsr.BlurDownsample(kernel, 2), mu, transform
        )

    inputs = dense.rand(2, 2, 2, 3), dense.rand(2, 2, 4, 6), dense.rand(2, 1, 4, 6) + 0.1, peaked(3, 2)
    inputs = [v.requires_grad_() for v in inputs]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, check_forward_ad=transform is None)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)
    assert_as_on_the_cpu(solve, *(v.detach().float() for v in inputs), tolerance=1e-3)


@pytest.mark.parametrize("how", ["vmap", pytest.param("compile", marks=[needs_compiler, pytest.mark.slow])])
def test_it_traces(how):
    def restore(y, mu):
        return fsr.solve(y, None, fsr.Resize(2), mu)

    inputs = [(torch.rand(2, *shape) + 0.1).requires_grad_() for shape in ((3, 5, 6), (1, 10, 12))]
    if how == "vmap":
        x = torch.vmap(restore)(*(v[:, None] for v in inputs))[:, 0]
    else:
        x = torch.compile(restore, fullgraph=True, backend="aot_eager")(*inputs)
    assert_same(*([v, *torch.autograd.grad(v.square().sum(), inputs)] for v in (x, restore(*inputs))))


def test_iterations_stay_few_for_a_smooth_map(photo):
    op, ramp = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.2), 2), torch.linspace(0, 6, 192).sin().square()
    x = fsr.solve(op(photo), None, op, 1e-3 * 100 ** (ramp[:, None] * ramp), max_iter=35)  # or it warns
    assert (op(x) - op(photo)).abs().mean() < 0.01


@torch.no_grad()
def test_total_variation_meets_the_optimality_condition_of_its_map():
    op, y = fsr.BlurDownsample(peaked(3, 3), 1), dense.rand(1, 2, 8, 8)
    weight = 0.005 * dense.rand(1, 1, 8, 8) * (dense.rand(8, 8) > 0.2)
    result, gradient = fsr.admm(y, op, fsr.TotalVariation(weight), 0.05, 2000, 1e-10), fsr.Gradient()
    slopes = gradient(result.x)
    lengths = slopes.norm(dim=2, keepdim=True)
    assert lengths.min() > 1e-4  # so the objective is smooth here
    dense.assert_near(
        op.adjoint(y - op(result.x)), gradient.adjoint(weight[:, :, None] * slopes / lengths), 1e-8
    )
    dense.assert_near(
        result.objective, (y - op(result.x)).square().sum() / 2 + (weight * lengths[:, :, 0]).sum(), 1e-12
    )
    mapped = fsr.admm(y, op, fsr.TotalVariation(weight), 0.02 + dense.rand(8, 8) / 10, 2000, 1e-9)
    dense.assert_near(mapped.x, result.x, 1e-6)


Y = torch.ones(4, 1, 2, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fsr.solve(Y, None, fsr.Resize(2), torch.ones(4)), r"per sample use mu.view\(-1, 1, 1, 1\)"),
        (lambda: fsr.solve(Y, None, fsr.Resize(2), torch.ones(4, 1)), "must broadcast"),
        (lambda: fsr.solve(Y, None, fsr.Resize(2), Y), r"a map has shape \(4, 1, 4, 4\)"),
        (
            lambda: fsr.solve(Y, None, fsr.Resize(2), torch.eye(4)),
            "positive and finite, got one that holds 0",
        ),
        (lambda: fsr.solve(Y, None, fsr.Resize(2), torch.ones(4, 4), fsr.Wavelet()), "use undecimated=True"),
        (lambda: fsr.admm(Y, fsr.Resize(2), fsr.WaveletL1(torch.ones(4, 4))), "use undecimated=True"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
