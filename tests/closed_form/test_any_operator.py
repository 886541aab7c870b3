"""Random operators, every shape of μ, transforms and confidence, against dense least squares."""

import copy
import warnings

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fsr_torch as fsr
from tests import dense
from tests.accelerator import DEVICE, Accelerator
from tests.operators.random_operators import (
    OTHER_TRANSFORMS,
    PERIODIC_TRANSFORMS,
    expected,
    is_determined,
    operators,
)

TRANSFORMS = PERIODIC_TRANSFORMS | OTHER_TRANSFORMS
EXAMPLES = settings().max_examples


def problem(data, periodic, name, level):
    """y does not fit any x, as with noise."""
    op, shape = data.draw(operators(periodic))
    transform, x = TRANSFORMS[name](shape[1]), dense.rand(*shape)
    y, v = (
        dense.each(torch.rand_like, op(x)),
        dense.each(torch.rand_like, x if transform is None else transform(x)),
    )
    channels = v.shape[1] if isinstance(v, torch.Tensor) else 1
    planes = data.draw(st.sampled_from([(), (2, 1), (1, channels), (2, channels)]))
    mu = level * 10 ** dense.rand(*planes, 1, 1) if planes else level
    assume(name == "none" or is_determined(op, transform, shape))
    return y, v, op, mu, transform, shape


def assert_minimises(x, name, *problem):
    """Under a mix, ε may count for the mixed bands, which makes it up to 40 times as large."""
    wanted, tolerance = expected(*problem), 1e-6
    if name in ("gradient of a mix", "stack"):
        moved = expected(*problem, epsilon=40e-8) - wanted
        tolerance += moved.abs().max() / wanted.abs().max().clamp_min(1)
    dense.assert_near(x, wanted, tolerance)


@pytest.mark.parametrize("name", PERIODIC_TRANSFORMS)
@settings(max_examples=EXAMPLES // 2)
@given(data=st.data(), level=st.sampled_from([1, 1e-2, 1e-5]))
def test_circular_combinations_are_exact_without_iterations(name, data, level):
    y, v, op, mu, transform, shape = problem(data, True, name, level)
    with torch.no_grad():
        x = fsr.solve(y, v, op, mu, transform, max_iter=1)  # or it warns
        assert x.shape == shape
        assert_minimises(x, name, y, v, op, mu, transform, shape)


@pytest.mark.parametrize("name", ["none", "gradient", "gradient of a mix"])
@settings(max_examples=EXAMPLES // 2)
@given(data=st.data(), level=st.sampled_from([1e-2, 1e-4]))
@torch.no_grad()
def test_and_so_in_float32(name, data, level):
    y, v, op, mu, transform, shape = problem(data, True, name, level)
    y, v, op = dense.each(torch.Tensor.float, y), v.float(), op.float()
    transform, mu = transform and transform.float(), torch.as_tensor(mu).float()
    x = fsr.solve(y, v, op, mu, transform, max_iter=1)
    assert x.dtype == torch.float32
    dense.assert_near(x, expected(y, v, copy.deepcopy(op).double(), mu, transform, shape), 1e-4)


@pytest.mark.parametrize("name", ["none", "gradient", "gradient of a mix", "convolution", *OTHER_TRANSFORMS])
@settings(max_examples=EXAMPLES // 2)
@given(data=st.data(), level=st.sampled_from([1, 1e-3]), periodic=st.booleans(), weighted=st.booleans())
@torch.no_grad()
def test_all_else_iterates_to_the_same(name, data, level, periodic, weighted):
    y, v, op, mu, transform, shape = problem(data, periodic and weighted, name, level)
    confidence = None
    if weighted:
        confidence = dense.each(lambda part: 2 * torch.rand_like(part) * (torch.rand_like(part) < 0.8), y)
    x = fsr.solve(y, v, op, mu, transform, confidence=confidence)
    assert_minimises(x, name, y, v, op, mu, transform, shape, confidence)


@pytest.mark.parametrize("name", ["none", "gradient", "gradient of a mix", "convolution"])
@settings(max_examples=EXAMPLES // 3)
@given(data=st.data(), periodic=st.booleans())
def test_gradients_agree_with_those_of_the_dense_solve(name, data, periodic):
    y, v, op, mu, transform, shape = problem(data, periodic, name, 0.03)
    assume(is_determined(op, transform, shape))
    mu, modules = torch.as_tensor(mu, dtype=torch.float64), torch.nn.ModuleList([op, transform])
    inputs = [v, mu, *modules.buffers(), *modules.parameters()]
    dense.each(inputs.append, y)
    for tensor in inputs:
        tensor.requires_grad_()
    weights = dense.rand(*shape).flatten(1)
    results = fsr.solve(y, v, op, mu, transform).flatten(1), expected(y, v, op, mu, transform, shape)
    for ours, theirs in zip(
        *(torch.autograd.grad((x * weights).sum(), inputs) for x in results), strict=True
    ):
        dense.assert_near(ours, theirs, 1e-5)


def is_well_conditioned(op, shape):
    """Whether A is, apart from any null space."""
    values = torch.linalg.svdvals(dense.whole_matrix(op, shape))
    return not ((values > 1e-14) & (values < 0.03 * values.max())).any()


@pytest.mark.parametrize("name", ["none", "gradient", "open gradient", "filters", "convolution", "unknown"])
@given(data=st.data(), exponent=st.integers(-12, 6), periodic=st.booleans())
@torch.no_grad()
def test_float32_is_right_or_warns_for_any_mu(name, data, exponent, periodic):
    y, v, op, mu, transform, shape = problem(data, periodic, name, 10.0**exponent)
    y, v, mu = dense.each(torch.Tensor.float, y), v.float(), torch.as_tensor(mu).float()
    op, transform = op.float(), transform and transform.float()
    in_double = copy.deepcopy(op).double(), mu, transform and copy.deepcopy(transform).double(), shape
    assume(is_well_conditioned(in_double[0], shape))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fsr.ConvergenceWarning)
        x = fsr.solve(y, v, op, mu, transform)
    if not caught:
        dense.assert_near(x, expected(y, v, *in_double), 2e-3)


@pytest.mark.parametrize("mu", [1e-12, 1e-10, 1e-8, 1e-6, 1e4, 1e6])
def test_a_cpu_is_right_where_float32_is_not_and_an_accelerator_warns(mu):
    shifts, shape = torch.tensor([[0, 0], [0.3, 0.5]]), (1, 1, 6, 6)
    op = fsr.Frames(fsr.kernels.gaussian(5, 0.8), 2, shifts) @ fsr.Resize(2, padding="circular")
    y, v = torch.rand(1, 2, 1, 2, 2, requires_grad=True), torch.rand(1, 1, 2, 6, 6)
    results = fsr.solve(y, v, op, mu, fsr.Gradient()), expected(y, v, op, mu, fsr.Gradient(), shape)
    assert results[0].dtype == torch.float32
    dense.assert_near(*results, 1e-4)
    dense.assert_near(*(torch.autograd.grad(x.square().sum(), y)[0] for x in results), 1e-3)
    with Accelerator(), pytest.warns(fsr.ConvergenceWarning, match="rounding in torch.float32.*float64"):
        fsr.solve(y.to(DEVICE), v.to(DEVICE), op.to(DEVICE), mu, fsr.Gradient())


def test_a_fusion_does_not_divide_by_the_rounding_of_its_rank():
    op, x = fsr.MixChannels(torch.rand(2, 1)) @ fsr.MixChannels(torch.rand(1, 5)), torch.rand(1, 5, 2, 2)
    y = torch.rand(1, 2, 2, 2)
    dense.assert_near(fsr.solve(y, x, op, 1e-10), expected(y, x, op, 1e-10, None, x.shape), 1e-4)
