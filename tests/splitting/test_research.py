"""Implicit gradients, going on from a result, and denoisers that take a noise level."""

import pytest
import torch
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.simulated.compare import assert_as_on_the_cpu
from tests.stack.subjects import assert_same, needs_compiler, run

BELL = fsr.kernels.gaussian(5, 1.0, dtype=torch.float64)
SHAKE = fsr.kernels.motion(5, 4, 30, dtype=torch.float64)


class Smoothing(nn.Module):
    """A contraction, which depends on sigma."""

    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.randn(9) / 3)
        self.sigmas = []

    def forward(self, x, sigma):
        if not torch.compiler.is_compiling():
            self.sigmas.append(torch.as_tensor(sigma).item())
        blurred = fsr.BlurDownsample(self.logits.softmax(0).view(3, 3).to(x.dtype), 1)(x)
        return x + (blurred - x) * (sigma / (sigma + 0.03))


def problem(name, photo):
    """y, the operator, the regulariser, further arguments, and what is learned."""
    kernel, weight = (
        nn.Parameter((SHAKE if name == "borders" else BELL).clone()),
        nn.Parameter(torch.tensor(3e-3).double()),
    )
    op = fsr.BlurDownsample(kernel, 2, "reflect" if name == "borders" else "circular")
    x = torch.cat(photo[:, :1, 64:96, 64:80].double().chunk(2, 2))
    y = (op(x) + 0.02 * torch.randn_like(op(x))).detach().requires_grad_()
    term, options = fsr.TotalVariation(weight), {}
    if name == "map":
        term = fsr.TotalVariation(nn.Parameter(3e-3 * (0.5 + dense.rand(16, 16))))
    elif name == "wavelet":
        term = fsr.WaveletL1(weight, levels=1, undecimated=True)
    elif name == "denoiser":
        term, options = (
            fsr.PlugAndPlay(Smoothing().double(), nn.Parameter(torch.tensor(0.05).double())),
            {"mu": 0.1},
        )
    elif name == "splittings":
        options = {"fidelity": fsr.Huber(0.02), "bounds": (0.1, 0.7), "confidence": dense.rand(8, 8) + 0.2}
    return y, op, term, options, [y, kernel, *term.parameters()]


NAMES = ["tv", "map", "wavelet", "denoiser", "splittings", "borders"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES[:-1])
def test_implicit_gradients_agree_with_a_long_unrolled_run(name, photo):
    y, op, term, options, leaves = problem(name, photo)
    tol = 1e-7 if name == "wavelet" else 1e-5  # its gradient jumps with each coefficient that becomes 0
    unrolled = fsr.admm(y, op, term, max_iter=800, tol=0, **options)
    implicit = fsr.admm(y, op, term, max_iter=2000, tol=tol, implicit=True, **options)
    found = (
        torch.autograd.grad((r.x - 0.4).square().sum() + r.objective.sum(), leaves)
        for r in (implicit, unrolled)
    )
    for ours, theirs in zip(*found, strict=True):
        assert (ours - theirs).norm() < 0.02 * theirs.norm()


def test_they_do_where_the_x_step_iterates(photo):
    y, op, _, _, leaves = problem("borders", photo)
    term = fsr.PlugAndPlay(Smoothing().double(), 0.05)
    results = (
        fsr.admm(y, op, term, 0.1, 40, 1e-6 * implicit, implicit=implicit) for implicit in (True, False)
    )
    assert_same(*(torch.autograd.grad(r.x.square().sum(), leaves[:2]) for r in results), 0.01)


def test_what_an_implicit_run_saves_does_not_grow_with_the_iterations(photo):
    y, op, term, options, _ = problem("denoiser", photo)

    def saved(count):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            fsr.admm(y, op, term, max_iter=count, tol=0, implicit=True, **options)
        return sum(sizes)

    assert saved(40) == saved(80) > 0


def test_an_implicit_run_that_has_not_converged_warns(photo):
    y, op, term, _, _ = problem("tv", photo)
    with pytest.warns(fsr.ConvergenceWarning, match="has not converged in 3 iterations"):
        short = fsr.admm(y, op, term, max_iter=3, implicit=True)
    dense.assert_near(short.x, fsr.admm(y, op, term, max_iter=3).x, 1e-12)


@pytest.mark.parametrize("name", [*NAMES, "schedule", "complex"])
@torch.no_grad()
def test_a_run_goes_on_exactly_where_it_stopped(name, photo):
    y, op, term, options, _ = problem(name, photo)
    term = fsr.PlugAndPlay(Smoothing(), schedule=torch.linspace(0.2, 0.02, 9)) if name == "schedule" else term
    y = y * (1 + 1j) if name == "complex" else y
    first = fsr.admm(y, op, term, max_iter=4, tol=0, **options)
    second = fsr.admm(y, op, term, max_iter=5, tol=0, start=first, **options)
    assert second.iterations == 9
    assert torch.equal(second.x, fsr.admm(y, op, term, max_iter=9, tol=0, **options).x)


@torch.no_grad()
def test_a_converged_run_stays_put_even_with_another_mu(photo):
    y, op, term, _, _ = problem("tv", photo)
    result = fsr.admm(y, op, term, 0.02, 3000, 1e-7)
    for mu in (0.02, 0.1):
        dense.assert_near(fsr.admm(y, op, term, mu, 2, start=result).x, result.x, 1e-4)
    assert (fsr.admm(y, op, term, 0.02, 1, start=result.x).x - result.x).abs().max() > 0.01
    with pytest.raises(ValueError, match=r"pass start=result\.x"):
        fsr.admm(y, op, fsr.WaveletL1(0.1), start=result)


@torch.no_grad()
def test_a_schedule_is_the_loop_of_dpir():
    denoiser, sigmas, op, y = Smoothing(), [0.2, 0.1, 0.04], fsr.Resize(2), dense.rand(1, 1, 6, 6)
    x = start = dense.rand(1, 1, 12, 12)
    result = fsr.admm(y, op, fsr.PlugAndPlay(denoiser, schedule=sigmas), 0.01, start=start)
    assert (result.iterations, denoiser.sigmas) == (3, pytest.approx(sigmas))
    for sigma in sigmas:
        x = fsr.solve(y, denoiser(x, sigma), op, 0.01 * (0.2 / sigma) ** 2)
    dense.assert_near(result.x, x, 1e-10)
    with pytest.raises(ValueError, match="the schedule has 3"):
        fsr.admm(y, op, fsr.PlugAndPlay(denoiser, schedule=sigmas), start=result)


def test_a_denoiser_may_have_a_sigma_for_each_channel():
    term = fsr.PlugAndPlay(lambda x, sigma: x / (1 + sigma), torch.rand(3, 1, 1) + 0.1)
    assert fsr.admm(torch.rand(2, 3, 8, 8), fsr.Resize(2), term, max_iter=2).x.shape == (2, 3, 16, 16)


@pytest.mark.parametrize("checkpointing", [False, True])
def test_an_unrolled_network_learns_each_stages_sigma(checkpointing):
    model = fsr.UnrolledADMM(Smoothing(), 3, sigma=(0.2, 0.05), checkpointing=checkpointing)
    x = model(torch.rand(1, 3, 6, 6), fsr.Resize(2))
    assert model.priors[0].sigmas == pytest.approx([0.2, 0.1, 0.05])
    x.square().sum().backward()
    assert model.log_sigmas.grad.all()


def test_an_optional_sigma_is_passed_only_on_request():
    class Optional(nn.Module):
        def forward(self, x, sigma=0.0):
            return x * (1 - sigma)

    assert "log_sigmas" not in fsr.UnrolledADMM(Optional()).state_dict()
    model = fsr.UnrolledADMM(Optional(), 2, sigma=(0.1, 0.1))
    model(torch.rand(1, 1, 4, 4), fsr.Resize(2)).sum().backward()
    assert model.log_sigmas.grad.all()
    with pytest.raises(ValueError, match="no prior is called as"):
        fsr.UnrolledADMM(sigma=(0.1, 0.1))


@needs_compiler
@pytest.mark.slow
def test_such_a_network_compiles():
    class Bound(nn.Module):
        def __init__(self):
            super().__init__()
            self.network, self.op = fsr.UnrolledADMM(Smoothing(), 2), fsr.Resize(2)

        def forward(self, y):
            return self.network(y, self.op)

    model, y = Bound(), torch.rand(1, 3, 6, 6)
    assert_same(run(torch.compile(model, fullgraph=True, backend="aot_eager"), y), run(model, y))


def test_all_of_it_on_the_simulated_accelerator():
    def restore(y, weight, network):
        op, denoiser = fsr.Resize(2, padding="circular"), network.priors[0]
        first = fsr.admm(y, op, fsr.TotalVariation(weight), max_iter=2)
        later = fsr.admm(y, op, fsr.TotalVariation(weight), max_iter=1, start=first).x
        fixed = fsr.admm(y, op, fsr.PlugAndPlay(denoiser), 0.1, implicit=True).x
        return (
            later
            + fixed
            + fsr.admm(y, op, fsr.PlugAndPlay(denoiser, schedule=[0.1, 0.05])).x
            + network(y, op)
        )

    arguments = torch.rand(1, 1, 6, 6), torch.rand(12, 12) / 50, fsr.UnrolledADMM(Smoothing(), 1)
    assert_as_on_the_cpu(restore, *arguments, tolerance=5e-3)
