"""Random operators, every shape of μ, transforms and confidence, against dense least squares."""

import copy

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fsr_torch as fsr
from tests import dense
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
