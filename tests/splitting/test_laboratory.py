"""Half-quadratic splitting, schedules, residuals, divergence and learned quantities."""

import io
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.models.upscalers import plain
from tests.simulated.compare import assert_as_on_the_cpu

OP = fsr.BlurDownsample(fsr.kernels.gaussian(5, 1.0, dtype=torch.float64), 2)
GRADIENT = fsr.Gradient()


class Anisotropic(fsr.Regularizer):
    def __init__(self, weight, **options):
        super().__init__(weight, GRADIENT, **options)

    def prox(self, v, step):
        return v - v.clamp(-step, step)

    def value(self, v):
        return v.abs()


def by_hand(y, x, weight, mus, has_dual):
    """The textbook's iterations on dense matrices, with the multiplier unscaled. Each gives a row."""
    a, t = dense.module_matrix(OP, x.shape[2:]), dense.module_matrix(GRADIENT, x.shape[2:])
    x, y = x.flatten(), y.flatten()
    u, multiplier = t @ x, torch.zeros_like(t @ x)
    for mu in mus:
        v, before = t @ x + multiplier / mu, u
        u = v.sign() * (v.abs() - weight / mu).relu()
        multiplier = multiplier + has_dual * mu * (t @ x - u)
        x = torch.linalg.solve(a.T @ a + mu * t.T @ t, a.T @ y + t.T @ (mu * u - multiplier))
        yield {
            "x": x,
            "u": u,
            "dual": multiplier / mu,
            "objective": (y - a @ x).square().sum() / 2 + weight * (t @ x).abs().sum(),
            "primal_residual": (t @ x - u).norm(),
            "dual_residual": mu * (t.T @ (u - before)).norm(),
        }


@given(st.lists(st.sampled_from([0.03, 0.1, 0.5, 2.0]), min_size=1, max_size=4), st.booleans(), st.booleans())
def test_it_is_the_textbooks_iteration(mus, has_dual, as_function):
    y, start = dense.rand(1, 1, 3, 4), dense.rand(1, 1, 6, 8)
    every = [*mus, *[mus[-1]] * (5 - len(mus))]
    schedule = every.__getitem__ if as_function else mus
    options = {"start": start, "dual": has_dual, "mu_schedule": schedule, "history": True}
    result = fsr.admm(y, OP, Anisotropic(0.01), max_iter=5, tol=0, **options)
    rows = list(by_hand(y, start, 0.01, every, has_dual))
    for name, value in rows[-1].items():
        dense.assert_near(getattr(result, name), value, 1e-6)
    for name, curve in result.history.items():
        assert curve.shape == (5, 1)
        dense.assert_near(curve, torch.stack([row[name] for row in rows]), 1e-6)


def test_hqs_settles_beside_the_minimiser_and_nears_it_as_mu_grows():
    y, term = dense.rand(2, 1, 4, 4), fsr.TotalVariation(0.01)
    best = fsr.admm(y, OP, term, max_iter=2000, tol=1e-7).objective
    constant = fsr.admm(y, OP, term, 0.03, 2000, dual=False)
    growing = fsr.admm(y, OP, term, max_iter=1500, dual=False, mu_schedule=lambda k: 0.1 * 1.004**k)
    assert constant.converged
    assert growing.iterations == 1500
    assert (constant.objective > 1.01 * best).all()
    torch.testing.assert_close(growing.objective, best, rtol=2e-3, atol=0)


def test_a_run_does_not_stop_before_its_schedule_ends():
    y, term = dense.rand(1, 1, 4, 4), fsr.PlugAndPlay(lambda v: v / 2)
    late = fsr.admm(y, OP, term, mu_schedule=[0.1] * 60 + [1.0], tol=1e-6)
    dense.assert_near(late.x, fsr.admm(y, OP, term, 1.0, tol=1e-6).x, 1e-5)


@pytest.mark.parametrize("options", [{"bounds": (0.2, 0.7)}, {"fidelity": fsr.Huber(0.02)}], ids=str)
def test_a_schedule_reaches_the_minimiser_with_further_splittings(options):
    y, term = dense.rand(1, 1, 4, 4), fsr.TotalVariation(0.01)
    usual = fsr.admm(y, OP, term, max_iter=3000, tol=1e-6, **options)
    result = fsr.admm(
        y, OP, term, max_iter=3000, tol=1e-6, mu_schedule=[1.0, 0.01, 0.1], history=True, **options
    )
    torch.testing.assert_close(result.objective, usual.objective, rtol=1e-3, atol=0)
    for name in ("primal_residual", "dual_residual"):
        assert result.history[name][-1] < 1e-3 * result.history[name].max()


def test_the_count_the_schedule_and_the_history_go_on_through_start():
    y, term, options = dense.rand(2, 1, 4, 4), Anisotropic(0.01), {"mu_schedule": lambda k: 0.1 * (k + 1)}
    whole = fsr.admm(y, OP, term, max_iter=5, history=True, **options)
    first = fsr.admm(y, OP, term, max_iter=2, history=True, **options)
    second = fsr.admm(y, OP, term, max_iter=3, history=True, start=first, **options)
    assert second.iterations == 5
    torch.testing.assert_close(second.history, whole.history)
    unkept = fsr.admm(y, OP, term, max_iter=2, **options)
    assert unkept.history is None
    curve = fsr.admm(y, OP, term, max_iter=3, history=True, start=unkept, **options).history["objective"]
    assert curve[:, 0].isnan().tolist() == [True, True, False, False, False]


def test_complex_data_has_complex_u_and_dual():
    y = torch.randn(1, 2, 4, 4, dtype=torch.complex128)
    result = fsr.admm(y, OP, fsr.TotalVariation(0.01), max_iter=3, mu_schedule=[torch.rand(2, 1, 1) + 0.1])
    gradient = torch.complex(GRADIENT(result.x.real), GRADIENT(result.x.imag))
    assert result.dual.shape == gradient.shape
    assert result.mu.shape == (1, 2, 1, 1)
    torch.testing.assert_close(result.primal_residual[0], (gradient - result.u).norm())


@pytest.mark.parametrize("has_dual", [True, False])
def test_implicit_gradients_reach_a_schedules_last_mu(has_dual):
    y, mus = dense.rand(1, 1, 4, 4), torch.tensor([1.0, 0.2], dtype=torch.float64, requires_grad=True)
    options = {"max_iter": 150, "tol": 0, "dual": has_dual, "mu_schedule": mus}
    runs = (fsr.admm(y, OP, fsr.PlugAndPlay(lambda v: v / 1.5), implicit=i, **options) for i in (True, False))
    torch.testing.assert_close(
        *(torch.autograd.grad(r.x.square().sum(), mus) for r in runs), atol=1e-3, rtol=0
    )


GAINS = torch.tensor([0.9, 1.3, 0.9]).view(3, 1, 1, 1)
BLOWING_UP = {
    "denoiser": (fsr.PlugAndPlay(lambda v: GAINS * v), "amplify"),
    "nan": (fsr.PlugAndPlay(lambda v: v * (1.2 - GAINS).sqrt()), "amplify"),
    "weight": (fsr.TotalVariation(torch.tensor([1e-3, -1e-3, 1e-3])), "weight is -0.001.*learn_weight"),
}


@pytest.mark.parametrize("options", [{}, {"tol": 0}, {"dual": False}, {"mu": 0.1}], ids=str)
@pytest.mark.parametrize("op", [OP, fsr.Resize(2)], ids=["blur", "resize"])
@pytest.mark.parametrize("name", BLOWING_UP)
def test_a_sample_that_blows_up_is_named(name, op, options):
    term, advice = BLOWING_UP[name]
    with pytest.warns(fsr.ConvergenceWarning, match=f"diverged for sample 1 by.*{advice}"):
        result = fsr.admm(torch.rand(3, 1, 8, 8), op, term, **options)
    assert not result.converged
    assert result.diverged.tolist() == [False, True, False]
    assert result.x[[0, 2]].abs().max() < 10


def test_a_run_of_single_iterations_notices_too():
    y, result = torch.rand(1, 1, 8, 8), None
    with warnings.catch_warnings(action="ignore"):
        for _ in range(30):
            result = fsr.admm(y, OP, fsr.PlugAndPlay(lambda v: 1.3 * v), max_iter=1, start=result)
    assert result.diverged.item()


@given(st.floats(-4, 3), st.floats(-4, 3), st.floats(-5, 0), st.integers(1, 12), st.booleans())
def test_a_convex_run_never_counts_as_diverged(first, last, weight, count, from_zero):
    y = dense.rand(2, 1, 4, 4)
    options = {"mu_schedule": [10**first], "start": torch.zeros_like(OP.adjoint(y)) if from_zero else None}
    result = fsr.admm(y, OP, fsr.TotalVariation(10**weight), max_iter=count, **options)
    later = fsr.admm(100 * y, OP, fsr.TotalVariation(10**weight), 10**last, count, start=result)
    assert not (result.diverged | later.diverged).any()


@pytest.mark.parametrize("whole", [True, False])
def test_a_start_from_inference_mode_serves_training(whole):
    y, term = torch.rand(1, 1, 6, 6), fsr.TotalVariation(0.01, learn_weight=True)
    with torch.inference_mode():
        first = fsr.admm(y, OP, term, max_iter=3, history=True)
    fsr.admm(y, OP, term, max_iter=3, start=first if whole else first.x, history=True).x.std().backward()
    assert term.log_weight.grad.abs() > 0


def test_unrolling_from_a_converged_start_warns():
    y, term = dense.rand(1, 1, 6, 6), fsr.TotalVariation(0.01, learn_weight=True)
    with torch.no_grad():
        done = fsr.admm(y, OP, term, max_iter=2000)
    with pytest.warns(fsr.ConvergenceWarning, match="implicit=True"):
        fsr.admm(y, OP, term, start=done)
    with warnings.catch_warnings(action="error"):
        fsr.admm(y, OP, term, start=done, implicit=True)
        fsr.admm(y, OP, term, start=fsr.admm(y, OP, term, max_iter=2000))


def restored(y, module):
    if isinstance(module, fsr.Regularizer):
        return fsr.admm(y, OP, module, max_iter=3).x
    if isinstance(module, fsr.Fidelity):
        return fsr.admm(y, OP, fsr.TotalVariation(0.01), max_iter=3, fidelity=module).x
    return module(y, fsr.Resize(2))


LEARNERS = {
    "tv": ("weight", lambda learn: fsr.TotalVariation(1e-3, learn_weight=learn)),
    "wavelet": ("weight", lambda learn: fsr.WaveletL1(1e-3, levels=1, learn_weight=learn)),
    "own": ("weight", lambda learn: Anisotropic(torch.full((12, 12), 1e-3), learn_weight=learn)),
    "denoiser": ("sigma", lambda learn: fsr.PlugAndPlay(lambda v, s: v / (1 + s), 1e-3, learn_sigma=learn)),
    "huber": ("delta", lambda learn: fsr.Huber(1e-3, learn_delta=learn)),
    "poisson": ("gain", lambda learn: fsr.Poisson(1e-3, learn_gain=learn)),
    "consistent": ("mu", lambda learn: fsr.Consistent(plain(2, 1), 1e-3, learn_mu=learn)),
}


@pytest.mark.parametrize("kind", LEARNERS)
def test_a_learned_quantity_starts_as_given_and_stays_positive(kind):
    (name, build), y, modules = LEARNERS[kind], torch.rand(1, 1, 6, 6), []
    for learn in (False, True):
        torch.manual_seed(1)
        modules.append(build(learn))
    fixed, learned = modules
    dense.assert_near(restored(y, learned), restored(y, fixed), 1e-4)
    restored(y, learned).std().backward()
    assert learned.get_parameter(f"log_{name}").grad.abs().max() > 0

    optimiser = torch.optim.Adam(learned.parameters(), 0.1)
    for _ in range(5):
        optimiser.zero_grad()
        getattr(learned, name).sum().backward()
        optimiser.step()
    assert 0 < getattr(learned, name).min() < 1e-3


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("has_dual", [True, False])
@pytest.mark.parametrize("mus", [None, [0.1, 0.2, 0.4]])
def test_unrolling_a_regulariser_is_admm(mus, has_dual, checkpointing):
    y, term = dense.rand(2, 3, 4, 4), fsr.TotalVariation(0.01, learn_weight=True)
    model = fsr.UnrolledADMM(term, 3, mu=mus, dual=has_dual, checkpointing=checkpointing).double()
    expected = fsr.admm(y, OP, term, max_iter=3, tol=0, dual=has_dual, mu_schedule=mus)
    iterates = model(y, OP, iterates=True)
    assert len(iterates) == 4
    dense.assert_near(iterates[-1], expected.x, 1e-6)
    dense.assert_near(model.mu_for(y, OP)[-1], expected.mu.expand(2, 1, 1, 1), 1e-6)

    gradients = torch.autograd.grad(iterates[-1].std(), [term.log_weight, *model.penalties.parameters()])
    torch.testing.assert_close(gradients[0], torch.autograd.grad(expected.x.std(), term.log_weight)[0])
    assert gradients[1].all()


def test_plain_mus_around_a_network():
    prior, mus, y = nn.Conv2d(3, 3, 1).double(), [0.1, 0.2, 0.4], dense.rand(2, 3, 4, 4)
    model = fsr.UnrolledADMM(prior, mu=mus)
    x, dual = fsr.solve(y, None, OP, 0.1), 0
    for mu in mus:
        u = prior(x + dual)
        x = fsr.solve(y, u - dual, OP, mu)
        dual = dual + x - u
    dense.assert_near(model(y, OP), x, 1e-6)
    assert model.mu.tolist() == pytest.approx(mus)
    assert model.mu_for(y, OP)[:, 1, 0].tolist() == pytest.approx(mus)
    dense.assert_near(fsr.freeze(model, OP)(y), x, 1e-3)


def test_the_mus_of_the_shipped_network_grow_with_the_noise():
    model = fsr.pretrained()
    mu = model.mu_for(torch.rand(2, 3, 4, 4), fsr.Resize(2), torch.tensor([0.0, 0.05]))
    assert model.mu is None
    assert mu.shape == (5, 2, 3)
    assert (mu[:, 1] > mu[:, 0]).all()


@pytest.mark.parametrize("stored", [True, False])
def test_a_state_with_the_other_dual_is_refused(stored):
    def build(dual):
        return nn.Sequential(fsr.UnrolledADMM(nn.Conv2d(3, 3, 1), 2, dual=dual))

    torch.save(build(stored).state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    build(stored).load_state_dict(state)
    with pytest.raises(RuntimeError, match=f"load it into UnrolledADMM.…, dual={stored}"):
        build(not stored).load_state_dict(state)


def test_all_of_it_on_the_simulated_accelerator():
    def restore(y, network, huber):
        op, term = fsr.Resize(2), network.priors[0]
        options = {"max_iter": 3, "mu_schedule": network.mu, "history": True, "fidelity": huber}
        result = fsr.admm(y, op, term, dual=False, bounds=(0, 1), **options)
        return network(y, op) + result.x + result.history["dual_residual"].sum() + result.u.mean()

    network = fsr.UnrolledADMM(fsr.TotalVariation(0.01, learn_weight=True), mu=[0.1, 0.3])
    huber = fsr.Huber(0.05, learn_delta=True)
    assert_as_on_the_cpu(restore, torch.rand(1, 1, 6, 6), network, huber, tolerance=5e-3)


Y, TV = torch.rand(1, 1, 4, 4), fsr.TotalVariation(0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fsr.admm(Y, OP, TV, 0.1, mu_schedule=[0.1]), "both mu=0.1 and a mu_schedule"),
        (lambda: fsr.admm(Y, OP, TV, mu_schedule=[]), "at least one"),
        (lambda: fsr.admm(Y, OP, TV, mu_schedule=0.1), "for a constant, give mu"),
        (lambda: fsr.admm(Y, OP, TV, mu_schedule=[0.1, -1]), r"mu_schedule\[1\] must be positive"),
        (lambda: fsr.TotalVariation(torch.tensor(-1.0), learn_weight=True), "holds -1"),
        (lambda: fsr.PlugAndPlay(abs, schedule=[0.1], learn_sigma=True), "a schedule is fixed"),
        (lambda: fsr.UnrolledADMM(TV, 3, mu=[0.1, 0.2]), "2 values of mu for 3 stages"),
        (lambda: fsr.UnrolledADMM(TV, mu=[0.1, 0]), "mu must be positive"),
        (lambda: fsr.UnrolledADMM([TV, nn.Identity()]), "mix regularisers and networks"),
        (lambda: fsr.UnrolledADMM(TV, keep_flat=True), "are for networks"),
        (lambda: fsr.freeze(fsr.UnrolledADMM(TV), OP), "cannot be frozen"),
        (lambda: fsr.save_weights(fsr.UnrolledADMM(mu=0.1), "w.safetensors"), "state_dict"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
