import math

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn

import fsr_torch as fsr
from benchmarks.evidence import drawn, fitted
from tests import dense
from tests.operators.examples import Average, ExactAverage, ExactMixing
from tests.operators.random_operators import PERIODIC_TRANSFORMS, is_determined, operators, peaked, whitening
from tests.simulated.compare import assert_as_on_the_cpu

BELL = fsr.kernels.gaussian(5, 1.0, dtype=torch.float64)


def gaussian(y, v, op, mu, noise, transform, shape, confidence=None):
    """The mean, the covariance and the log evidence, from the dense matrices."""
    a, t = (dense.whole_matrix(f or torch.clone, shape) for f in (op, transform))
    mu = torch.as_tensor(mu, dtype=torch.float64)
    mu = mu.view(*[1] * (4 - mu.ndim), *mu.shape)
    weights = dense.flat(
        dense.each(lambda part: torch.ones_like(part) * (mu if part.ndim == 4 else mu[:, :, None]), v)
    )
    epsilon = 1e-8 * (transform is not None and not isinstance(transform, fsr.Wavelet))
    own = (
        mu if transform is None or isinstance(transform, fsr.Gradient) else mu.detach().amax((1, 2, 3), True)
    )
    prior = t.mT * weights[:, None] @ t + torch.diag_embed(epsilon * own.expand(shape).flatten(1))
    c = torch.ones_like(dense.flat(y)) if confidence is None else dense.flat(confidence)
    variance = torch.as_tensor(noise, dtype=torch.float64).view(-1, 1, 1) ** 2

    pull, normal = t.mT @ (weights * dense.flat(v))[..., None], a.mT * c[:, None] @ a + prior
    mean = torch.linalg.solve(normal, a.mT @ (c * dense.flat(y))[..., None] + pull)
    centre = torch.linalg.solve(prior, pull)
    # The determinant and the quadratic form of y's covariance, without forming it: it is too stiff.
    misfit = (dense.flat(y)[..., None] - a @ mean).square().sum(1) + (
        (mean - centre).mT @ prior @ (mean - centre)
    )[:, 0]
    logs = normal.logdet() - prior.logdet() + a.shape[1] * (2 * math.pi * variance).log().flatten()
    return mean, variance * normal.inverse(), -(logs + (misfit / variance[:, 0]).flatten()) / 2


def assert_as_dense(y, v, op, mu, noise, transform, shape, leaves=()):
    p = fsr.Posterior(y, v, op, mu, noise, transform)
    mean, covariance, evidence = gaussian(y, v, op, mu, noise, transform, shape)
    assert p.is_exact
    assert p.mean.shape == p.variance.shape == shape
    weights = dense.rand(*shape)
    pairs = (p.mean, mean), (p.variance, covariance.diagonal(dim1=1, dim2=2)), (p.log_evidence(), evidence)
    for pair in pairs:
        dense.assert_near(*pair, 1e-5)
        losses = [(v.flatten() * weights.flatten()[: v.numel()]).sum() for v in pair]
        found = [
            torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True)
            for loss in losses
            if leaves
        ]
        for ours, theirs in zip(*found, strict=True):
            dense.assert_near(ours, theirs, 1e-4)


@pytest.mark.parametrize("name", ["none", "gradient", "wavelet", "gradient of a mix", "convolution"])
@settings(max_examples=settings().max_examples // 4)
@given(operators(periodic=True), st.sampled_from([(), (2, 1, 1, 1), "channels"]))
@torch.no_grad()
def test_every_periodic_operator_agrees_with_dense(name, problem, planes):
    op, shape = problem
    transform, x = PERIODIC_TRANSFORMS[name](shape[1]), dense.rand(*shape)
    assume(is_determined(op, transform, shape))
    y, v = dense.each(torch.rand_like, op(x)), torch.rand_like(x if transform is None else transform(x))
    mu = 0.01 + dense.rand(*((v.shape[1], 1, 1) if planes == "channels" else planes))
    assert_as_dense(y, v, op, mu, dense.rand(2) + 0.5, transform, shape)


class Binning(ExactAverage):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(dense.rand(3, 4) + 0.5)

    def forward(self, x):
        return self.gain * super().forward(x)

    def adjoint(self, y, size=None):
        return super().adjoint(self.gain * y)

    def gram_inverse(self, r, mu, size=None):
        return r / (self.gain**2 / 4 + mu)


def learned(values):
    return nn.Parameter(values.clone())


CASES = {
    "blur": lambda: (fsr.BlurDownsample(learned(peaked(2, 1, 3, 2)), 2), None, 3),
    "gradient": lambda: (fsr.BlurDownsample(learned(peaked(3, 2)), (1, 2)), fsr.Gradient(), 3),
    "filters": lambda: (fsr.Resize(2, padding="circular"), fsr.FilterBank(learned(dense.rand(2, 2, 2))), 1),
    "separable": lambda: (fsr.BlurDownsample(learned(BELL), 2, "reflect"), None, 3),
    "valid": lambda: (fsr.BlurDownsample(learned(BELL[1:4, 1:4]), 1, "valid"), None, 1),
    "resize": lambda: (fsr.Resize(1.5), None, 3),
    "mosaic": lambda: (fsr.Mosaic("RGGB") @ fsr.BlurDownsample(learned(peaked(3, 3)), 1), fsr.Gradient(), 3),
    "odd mosaic": lambda: (fsr.Mosaic(["RGB"]), None, 1),
    "sensors": lambda: (
        fsr.Stack(fsr.BlurDownsample(learned(BELL), 2, "zeros"), fsr.MixChannels(learned(dense.rand(2, 3)))),
        None,
        1,
    ),
    "learned mix": lambda: (fsr.BlurDownsample(BELL, 2), fsr.MixChannels(learned(whitening(3).matrix)), 3),
    "own": lambda: (Binning(), None, 3),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_agree_with_dense(name):
    (op, transform, mus), shape = CASES[name](), (2, 3, 6, 8)
    x = dense.rand(*shape)
    y, v = dense.each(torch.rand_like, op(x)), torch.rand_like(x if transform is None else transform(x))
    mu, noise = dense.rand(mus, 1, 1) / 5 + 0.05, dense.rand(2) + 0.5
    leaves = [
        v,
        mu,
        noise,
        y if isinstance(y, torch.Tensor) else y[0],
        *nn.ModuleList([op, transform]).parameters(),
    ]
    assert_as_dense(y, v, op, mu, noise, transform, shape, [leaf.requires_grad_() for leaf in leaves])


def test_impulses_that_share_a_picture_give_the_gradient_of_those_that_do_not():
    def outputs(kernel):
        p = fsr.Posterior(y, None, fsr.BlurDownsample(kernel, 1, "reflect"), 0.5, 0.1)
        return p.log_evidence() + (p.variance * y).sum() * 1e3

    y, tap = dense.rand(1, 1, 1, 120), torch.tensor([[0.1, 0.8, 0.05]], dtype=torch.float64)
    assert torch.autograd.gradcheck(outputs, tap.requires_grad_())
    assert torch.autograd.gradgradcheck(outputs, tap)


def test_float32_keeps_a_variance_far_below_the_priors():
    y, op = torch.rand(1, 1, 16, 16), fsr.BlurDownsample(peaked(3, 3).float(), 1)
    single, double = (fsr.Posterior(v, v, op, 1e-8, 1.0).variance for v in (y, y.double()))
    dense.assert_near(single, double, 1e-5)


@pytest.mark.parametrize("kind", ["exact", "gradient", "own", "confidence", "map", "mapped gradient"])
def test_samples_have_the_dense_mean_and_covariance(kind):
    op, shape = Average() if kind == "own" else fsr.BlurDownsample(peaked(2, 2), 2), (1, 1, 2, 4)
    transform, x = fsr.Gradient() if "gradient" in kind else None, dense.rand(*shape)
    y, v = torch.rand_like(op(x)), x if transform is None else transform(x)
    c = torch.tensor([0.0, 3.0], dtype=torch.float64).expand_as(y) if kind == "confidence" else None
    mu = 10 ** dense.rand(*shape) / 5 if "map" in kind else 0.5
    many = [None if part is None else part.expand(500, *part.shape[1:]) for part in (y, v, c)]
    draws = fsr.Posterior(*many[:2], op, mu, 0.3, transform, confidence=many[2]).rsample((4,)).view(2000, 8)
    mean, covariance, _ = gaussian(y, v, op, mu, 0.3, transform, shape, c)
    white = torch.linalg.solve(torch.linalg.cholesky(covariance[0]), draws.T - mean[0])
    assert white.mean(1).abs().max() < 0.08
    assert (white.cov() - torch.eye(8)).abs().max() < 0.11


def test_gradients_pass_through_a_sample():
    def draw(y, prior, mu, noise, kernel):
        torch.manual_seed(1)
        return fsr.Posterior(y, prior, fsr.BlurDownsample(kernel, 2), mu, noise).rsample((2,))

    inputs = (
        dense.rand(1, 1, 2, 2),
        dense.rand(1, 1, 4, 4),
        dense.rand() + 0.1,
        dense.rand() + 0.1,
        peaked(2, 2),
    )
    assert torch.autograd.gradcheck(draw, [v.requires_grad_() for v in inputs], fast_mode=True)


@pytest.mark.parametrize(
    "op",
    [
        fsr.BlurDownsample(BELL.float(), 3),
        fsr.Resize(2.5),
        fsr.Mosaic("RGGB") @ fsr.BlurDownsample(BELL.float(), 1),
    ],
    ids=["blur", "resize", "mosaic"],
)
def test_95_percent_intervals_cover_95_percent(op):
    prior, mu, noise = torch.rand(8, 3, 60, 60), 0.02, 0.01
    x = prior + noise / mu**0.5 * torch.randn_like(prior)
    p = fsr.Posterior(op(x) + noise * torch.randn_like(op(x)), prior, op, mu, noise)
    assert ((x - p.mean).abs() < 1.96 * p.variance.sqrt()).float().mean() == pytest.approx(0.95, abs=0.004)


@pytest.mark.slow
def test_the_evidence_recovers_a_blurs_width_and_the_noise():
    x = drawn(128, slope=0.05)
    y = fsr.BlurDownsample(fsr.kernels.gaussian(15, 1.8), 2)(x) + 0.01 * torch.randn(1, 1, 64, 64)
    assert fitted(y, 2) == pytest.approx((1.8, 0.01), rel=0.1)


@pytest.mark.parametrize("op", [fsr.BlurDownsample(peaked(3, 3), 2, "reflect"), ExactMixing()], ids=str)
def test_without_eigenvalues_the_variance_is_estimated_and_the_evidence_refused(op):
    shape, x = (1, 2, 4, 4), dense.rand(1, 2, 4, 4)
    p = fsr.Posterior(op(x), x, op, 0.1, 0.2, samples=200)
    with pytest.warns(UserWarning, match="estimated from 200 samples, and is off by about 10%"):
        ratio = p.variance.flatten() / gaussian(op(x), x, op, 0.1, 0.2, None, shape)[1][0].diagonal()
    assert not p.is_exact
    assert (ratio - 1).abs().max() < 0.4
    with pytest.raises(NotImplementedError, match="needs the operator's eigenvalues"):
        p.log_evidence()


@pytest.mark.parametrize(
    "name", ["blur", "gradient", "separable", "mosaic", pytest.param("sensors", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("tf32", [True], indirect=True)
@pytest.mark.usefixtures("tf32")
def test_on_the_simulated_accelerator(name):
    def outputs(x, op, mu):
        p = fsr.Posterior(op(x), None, op, mu, 0.1, transform)
        assert p.rsample((2,)).device == x.device
        return p.mean + p.variance + p.log_evidence().view(-1, 1, 1, 1) / 100

    op, transform, _ = CASES[name]()
    assert_as_on_the_cpu(outputs, torch.rand(2, 3, 2, 4), op.float(), torch.tensor(0.1), tolerance=2e-3)


READINGS = {
    "mean": lambda p: p.mean,
    "variance": lambda p: p.variance,
    "evidence": lambda p: p.log_evidence(),
    "draw": lambda p: p.rsample(),
}


def inputs_and_posterior(**options):
    shapes = (1, 1, 3, 4), (1, 1, 2, 6, 8), (1, 3, 2), (3, 3), (), ()
    y, v, filters, kernel, mu, noise = inputs = [(dense.rand(*s) + 0.1).requires_grad_() for s in shapes]
    transform = fsr.FilterBank(torch.cat([filters, -filters.flip(1) / 2 + 1]))
    return inputs, fsr.Posterior(y, v, fsr.BlurDownsample(kernel, 2), mu, noise, transform, **options)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("read", READINGS.values(), ids=READINGS)
def test_a_reading_without_gradients_leaves_later_ones_theirs(read, mode):
    def gradient(first_mode):
        torch.manual_seed(0)
        (*_, kernel, _, _), posterior = inputs_and_posterior()
        with first_mode():
            read(posterior)
        return torch.autograd.grad(read(posterior).square().sum(), kernel)[0]

    torch.testing.assert_close(gradient(mode), gradient(torch.enable_grad))


@pytest.mark.parametrize("read", READINGS.values(), ids=READINGS)
def test_edits_of_the_inputs_or_of_a_reading_change_nothing(read):
    def reading(edit):
        torch.manual_seed(0)
        inputs, posterior = inputs_and_posterior()
        with torch.no_grad():
            for tensor in inputs if edit else ():
                tensor.mul_(2)
            read(posterior).mul_(2 if edit else 1)
            return read(posterior)

    torch.testing.assert_close(reading(edit=True), reading(edit=False))


def test_an_estimated_variance_stays_the_same_and_still_gets_gradients():
    inputs, posterior = inputs_and_posterior(confidence=dense.rand(3, 4), samples=2)
    with torch.no_grad(), pytest.warns(UserWarning, match="estimated"):
        assert torch.equal(posterior.variance, posterior.variance)
    with pytest.warns(UserWarning, match="estimated"):
        assert torch.autograd.grad(posterior.variance.sum(), inputs[-1])[0] > 0
