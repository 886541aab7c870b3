import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fsr_torch as fsr
from fsr_torch.metrics import psnr
from tests.operators.examples import Average, Mixing

GAUSSIAN = fsr.kernels.gaussian(9, 2)


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("noise", [0.003, 0.03])
@pytest.mark.parametrize(
    "op",
    [
        fsr.BlurDownsample(GAUSSIAN, 2),
        fsr.BlurDownsample(fsr.kernels.motion(9, 8, 30), 2, "reflect"),
        fsr.Resize(2.4),
        Average(),
    ],
)
def test_the_automatic_mu_is_nearly_the_best(photo, op, noise, gradient):
    x = photo[:, 1:2]
    y = op(x) + noise * torch.randn_like(op(x))
    transform = fsr.Gradient(getattr(op, "padding", "valid")) if gradient else None

    def score(mu):
        return psnr(fsr.solve(y, None, op, mu, transform, tol=1e-3), x)

    best = max(score(mu) for mu in torch.logspace(-4, 0, 9))
    assert score(fsr.estimate_mu(y, op, transform)) > best - 0.25
    assert score(fsr.estimate_mu(y, op, transform, noise=noise)) > best - 0.25


def test_each_sample_gets_its_own_estimates(photo):
    op, levels = fsr.BlurDownsample(GAUSSIAN, 2), torch.tensor([0.005, 0.02, 0.08]).view(3, 1, 1, 1)
    y = op(photo) + levels * torch.randn(3, 3, 96, 96)
    torch.testing.assert_close(fsr.estimate_noise(y), levels, rtol=0.12, atol=0)
    torch.testing.assert_close(
        fsr.estimate_mu(y, op), torch.cat([fsr.estimate_mu(one[None], op) for one in y])
    )


def test_a_stated_noise_may_be_zero_or_differ_by_channel(photo):
    op = fsr.BlurDownsample(GAUSSIAN, 2)
    none, one, each = (
        fsr.estimate_mu(op(photo), op, noise=n) for n in (0, 0.02, torch.full((3, 1, 1), 0.02))
    )
    assert none < one == each


def test_blank_areas_do_not_hide_the_noise():
    y = 0.5 + 0.02 * torch.randn(1, 1, 128, 128)
    y[..., :64] = 1
    assert fsr.estimate_noise(y).item() == pytest.approx(0.02, rel=0.2)


@pytest.mark.parametrize("shape", [(1, 2, 1, 1), (2, 2, 1, 9), (1, 2, 3, 2), (1, 2, 4, 5, 6)])
@pytest.mark.parametrize("make", [torch.zeros, torch.rand])
@pytest.mark.parametrize("transform", [None, fsr.Gradient("valid")])
def test_tiny_and_flat_inputs_get_usable_estimates(shape, make, transform):
    y = make(shape)
    mu = fsr.estimate_mu(y, Mixing() if len(shape) == 4 else fsr.Resize(2), transform)
    assert mu.shape == (shape[0], *[1] * (len(shape) - 1))
    assert (mu.isfinite() & (mu > 0)).all()
    assert fsr.estimate_noise(y).isfinite().all()


@given(
    st.one_of(
        st.tuples(st.integers(2, 24), st.integers(12, 29), st.integers(12, 29)),
        st.tuples(st.integers(3, 40), st.integers(40, 71)),
    ),
    st.sampled_from(["valid", "reflect", "replicate", "circular"]),
    st.booleans(),
    st.booleans(),
    st.integers(0, 1 << 16),
)
def test_on_thin_small_and_odd_shapes_the_result_is_no_worse_than_the_input(
    size, padding, gradient, photons, seed
):
    torch.manual_seed(seed)
    sigmas = (0.7 + 1.5 * torch.rand(len(size))).tolist()
    taps = [2 * round(2.5 * sigma) + 1 for sigma in sigmas]
    op = fsr.BlurDownsample(fsr.kernels.gaussian(taps, sigmas), 1, padding)
    margins = [k // 2 * (padding == "valid") for k in taps]
    smooth = fsr.BlurDownsample(fsr.kernels.gaussian([7] * len(size), 1.5), 1, "valid")
    x = 0.1 + 0.8 * (
        smooth(torch.randn(1, 1, *[n + 2 * m + 6 for n, m in zip(size, margins, strict=True)])) > 0
    )
    y = op(x)
    y = y + 10 ** (-2.7 + 1.3 * torch.rand(())) * torch.randn_like(y) * ((2 * y).sqrt() if photons else 1)

    transform = fsr.Gradient("circular" if padding == "circular" else "replicate") if gradient else None
    found = fsr.solve(y, None, op, fsr.estimate_mu(y, op, transform), transform, tol=1e-3)
    inside = (..., *(slice(m, m + n) for n, m in zip(size, margins, strict=True)))
    assert (found - x)[inside].norm() <= (y - x[inside]).norm()
