import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

from fsr_torch import kernels
from tests import dense


def moments(kernel):
    """Mean and covariance in (right, up) coordinates about the middle."""
    down, right = np.indices(kernel.shape) - (np.array(kernel.shape)[:, None, None] - 1) / 2
    points, weights = np.stack([right.ravel(), -down.ravel()]), kernel.double().numpy().ravel()
    return points @ weights, np.cov(points, aweights=weights, bias=True)


@pytest.mark.parametrize(("size", "sigma"), [((9, 9), 3), ((5, 7), (1, 2)), ((3, 5, 7), (0.5, 1, 2))])
def test_gaussian_equals_scipy(size, sigma):
    radius = [n // 2 for n in size]
    impulse = np.pad(np.ones([1] * len(size)), [(r, r) for r in radius])
    expected = scipy.ndimage.gaussian_filter(impulse, sigma, mode="constant", radius=radius)
    dense.assert_near(kernels.gaussian(size, sigma, dtype=torch.float64), torch.from_numpy(expected), 1e-14)


def test_a_narrow_gaussian_between_samples_is_a_box():
    dense.assert_near(kernels.gaussian(2, 1e-3), kernels.box(2), 1e-7)


def test_anisotropic_has_the_stated_axes():
    values, vectors = np.linalg.eigh(moments(kernels.anisotropic(41, (3, 1), 30))[1])
    assert values == pytest.approx([1, 9], abs=1e-3)
    assert np.degrees(np.arctan(vectors[1, 1] / vectors[0, 1])) == pytest.approx(30, abs=0.01)


def test_motion_runs_along_its_angle():
    kernel = kernels.motion(21, 15, 45)
    assert kernel[6, 14] > 0.02
    assert kernel[6, 6] == 0
    dense.assert_near(kernels.motion((7, 1), 7, 90), kernels.box((7, 1)), 1e-7)


@pytest.mark.parametrize("sampler", [kernels.random_gaussian, kernels.random_motion])
@given(seed=st.integers(0, 1000), size=st.tuples(st.integers(3, 25), st.integers(3, 25)))
def test_random_kernels_are_centred_normalised_and_seeded(sampler, seed, size):
    kernel, again, other = (
        sampler(size, generator=torch.Generator().manual_seed(seed + i)) for i in (0, 0, 1)
    )
    assert kernel.shape == size
    assert kernel.min() >= 0
    assert kernel.sum().item() == pytest.approx(1, abs=1e-6)
    assert moments(kernel)[0] == pytest.approx([0, 0], abs=1e-5)
    assert torch.equal(kernel, again)
    assert not torch.equal(kernel, other)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.gaussian(9, 0), "sigma must be positive"),
        (lambda: kernels.gaussian(4.5, 1), "whole number, got 4.5"),
        (lambda: kernels.box((3,)), "two axes"),
        (lambda: kernels.motion(5, 9), r"at least \(1, 9\), got 5"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
