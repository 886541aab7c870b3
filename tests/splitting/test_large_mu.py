"""The choices of `admm` that change its way to the minimum, and must not change what it claims."""

import pytest
import torch

import fsr_torch as fsr

BLUR = fsr.BlurDownsample(fsr.kernels.gaussian(7, 1.2), 2)
TV = fsr.TotalVariation(1e-3)
operators = pytest.mark.parametrize("op", [BLUR, fsr.Resize(2)], ids=["closed form", "iterated"])


@pytest.fixture
def x(photo):
    return photo[:, 1:2, 40:88, 60:108]


@operators
@pytest.mark.parametrize("dual", [True, False])
def test_a_mu_that_grows_without_bound_keeps_what_it_has_reached(x, op, dual):
    least = fsr.admm(op(x), op, TV).objective
    result = fsr.admm(op(x), op, TV, mu_schedule=lambda k: 1e-3 * 1.2**k, dual=dual)
    assert result.objective < (1.01 if dual else 1.1) * least
    assert result.x.mean().item() == pytest.approx(x.mean().item(), rel=1e-3)


@operators
@pytest.mark.parametrize("mu", [1e-1, 10, 1e3, 1e9])
@pytest.mark.parametrize("dual", [True, False])
def test_a_run_that_claims_convergence_has_nothing_left_to_gain(x, op, mu, dual):
    result = fsr.admm(op(x), op, TV, mu, dual=dual)
    assert not result.converged or result.objective < 1.1 * fsr.admm(op(x), op, TV).objective
    assert result.converged == (result.iterations < 200)


class OwnTotalVariation(fsr.Regularizer):
    def prox(self, v, step):
        return v * (1 - step / v.norm(dim=2, keepdim=True).maximum(step))


@pytest.mark.parametrize("relaxation", [0.7, 1.0, 1.8])
def test_with_one_relaxation_our_regulariser_and_a_users_take_the_same_steps(x, relaxation):
    def run(regularizer, **options):
        return fsr.admm(BLUR(x), BLUR, regularizer, 0.02, 5, 0, **options).x

    own = OwnTotalVariation(1e-3, fsr.Gradient())
    torch.testing.assert_close(run(own, relaxation=relaxation), run(TV, relaxation=relaxation))
    assert torch.allclose(run(own, relaxation=relaxation), run(own), atol=1e-5) == (relaxation == 1)
    assert torch.allclose(run(TV, relaxation=relaxation), run(TV), atol=1e-5) == (relaxation == 1.8)


@pytest.mark.parametrize("relaxation", [0, 2, "1"])
def test_a_relaxation_that_cannot_converge_is_refused(x, relaxation):
    with pytest.raises((ValueError, TypeError), match="relaxation must"):
        fsr.admm(BLUR(x), BLUR, TV, relaxation=relaxation)


def test_a_denoiser_with_a_schedule_keeps_a_dual_if_asked(x):
    def run(schedule, dual):
        denoiser = fsr.PlugAndPlay(torch.nn.AvgPool2d(3, 1, 1), schedule=schedule)
        return fsr.admm(BLUR(x), BLUR, denoiser, 0.05, 4, 0, dual=dual).x

    constant = [0.03] * 4
    torch.testing.assert_close(run(constant, True), run(None, True))
    torch.testing.assert_close(run(constant, None), run(None, False))
    assert (run(constant, True) - run(constant, False)).abs().max() > 1e-3
