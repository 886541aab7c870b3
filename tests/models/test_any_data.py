"""The networks take what the solve takes: complex data, other fidelities, and deepinv's physics."""

import io
import math

import pytest
import torch
from torch import nn

import fsr_torch as fsr
from fsr_torch.metrics import psnr
from tests import dense
from tests.operators.random_operators import peaked
from tests.simulated.compare import assert_as_on_the_cpu

BELL = fsr.kernels.gaussian(7, 1.0)


class Shrink(nn.Module):
    """The prox of ‖x − ½‖² / 2 at a step of 1."""

    def forward(self, x):
        return (x + 0.5) / 2


def crops(photo, count=4, side=32):
    corners = torch.randint(photo.shape[-1] - side, (count, 2)).tolist()
    return torch.cat([photo[..., i : i + side, j : j + side] for i, j in corners])


def gain_of_training(model, draw, op, steps=40, lr=1e-2, noise=0.0):
    """In decibels, on a batch that it has not seen."""

    def error(x, y):
        return (model(y, op, noise) - x).abs().square().mean().log10() * 10

    held, optimiser = draw(), torch.optim.Adam(model.parameters(), lr)
    before = error(*held).item()
    for _ in range(steps):
        optimiser.zero_grad()
        error(*draw()).backward()
        optimiser.step()
    return before - error(*held).item()


class Residual(nn.Module):
    def __init__(self, dtype=torch.float32):
        super().__init__()
        self.conv = nn.Conv2d(3, 3, 3, padding=1, padding_mode="circular", bias=False, dtype=dtype)
        nn.init.zeros_(self.conv.weight)

    def forward(self, x):
        return x + self.conv(x)


def test_complex_stages_are_those_of_the_public_solve():
    op = fsr.BlurDownsample(torch.complex(peaked(3, 3), peaked(3, 3) / 3), 2)
    prior, y = nn.Conv2d(2, 2, 1, dtype=torch.complex128), torch.randn(2, 2, 4, 5, dtype=torch.complex128)
    model = fsr.UnrolledADMM(prior, mu=torch.tensor([0.25, 0.5]))
    x, *found = model(y, op, iterates=True)
    d = torch.zeros_like(x)
    for mu, each in zip(model.mu.tolist(), found, strict=True):
        u = prior(x + d)
        x = fsr.solve(y, u - d, op, mu)
        d = d + x - u
        torch.testing.assert_close(each, x)


@pytest.mark.parametrize("name", ["unrolled", "prior"])
@torch.no_grad()
def test_the_built_in_prior_sees_each_part_as_a_grey_picture(name, photo):
    model, op = fsr.pretrained(name), fsr.Resize(2)
    y = op(photo[:, :2, :32, :32])
    found = model(torch.complex(y[:, :1], y[:, 1:]), op)
    dense.assert_near(torch.cat([found.real, found.imag], 1), model(y, op), 1e-4)


class Scanner(fsr.Degradation):
    """Keeps the lowest frequencies, and half of the other rows."""

    def __init__(self):
        super().__init__()
        self.rows = ((torch.rand(32) < 0.5) | (torch.fft.fftfreq(32).abs() < 0.1))[:, None]

    def forward(self, x):
        return self.rows * torch.fft.fft2(x, norm="ortho")

    def adjoint(self, y, size=None):
        return torch.fft.ifft2(self.rows * y, norm="ortho")


def test_a_spectrum_is_not_taken_for_a_picture(photo):
    op, x = Scanner(), torch.polar(photo[:, :1, 64:96, 64:96], photo[:, 1:2, 64:96, 64:96])
    found = fsr.UnrolledADMM(nn.Identity(), 1)(op(x), op)
    torch.testing.assert_close(found, op.adjoint(op(x)), atol=1e-4, rtol=0)
    with pytest.raises(RuntimeError, match="give it complex weights"):
        fsr.UnrolledADMM(nn.Conv2d(1, 1, 1), 1)(op(x), op)


def test_a_complex_prior_trains(photo):
    op = fsr.BlurDownsample(BELL * torch.polar(torch.ones(7), torch.arange(7) / 5), 2)

    def draw():
        x = torch.polar(crops(photo), crops(photo))
        return x, (y := op(x)) + 0.05 * torch.randn_like(y)

    assert gain_of_training(fsr.UnrolledADMM(Residual(torch.complex64), 3), draw, op, noise=0.02) > 0.5


@pytest.mark.parametrize("op", [fsr.Resize(2), fsr.Mosaic("RGGB") @ fsr.BlurDownsample(BELL, 1)])
@torch.no_grad()
def test_a_fidelity_that_is_the_squared_error_changes_nothing(op, photo):
    model, y = fsr.pretrained("unrolled"), op(photo[..., :32, :32])
    expected = model(y, op, 0.02)
    model.fidelity = fsr.Huber(100.0)
    dense.assert_near(model(y, op, 0.02), expected, 1e-3)


@pytest.mark.parametrize("fidelity", [fsr.Huber(0.05), fsr.Poisson(0.1)])
@torch.no_grad()
def test_many_stages_reach_the_minimum_of_the_fidelity(fidelity):
    op, y = fsr.BlurDownsample(peaked(3, 3), 2), 0.1 + dense.rand(1, 1, 4, 4)
    x = fsr.UnrolledADMM(Shrink(), 300, mu=0.25, fidelity=fidelity)(y, op)
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(fidelity.value(op(x.requires_grad_()), y).sum(), x)
    # The fidelity counts in units of its curvature, so the two gradients are parallel.
    cosine = torch.cosine_similarity(slope.flatten(), (0.5 - x).flatten(), 0)
    assert cosine.item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("kind", ["photons", "outliers"])
def test_a_fidelity_trains(kind, photo):
    op = fsr.BlurDownsample(BELL, 2)

    def draw():
        y = op(x := crops(photo))
        if kind == "photons":
            return x, torch.poisson(y.clamp_min(0) / 0.02) * 0.02
        return x, torch.where(torch.rand_like(y) < 0.05, torch.rand_like(y), y)

    fidelity = fsr.Poisson(0.02) if kind == "photons" else fsr.Huber(0.02, learn_delta=True)
    model = fsr.UnrolledADMM(Residual(), 3, fidelity=fidelity)
    assert gain_of_training(model, draw, op, noise=0.05 * (kind == "outliers")) > 0.2


@pytest.mark.parametrize("kind", ["photons", "outliers"])
@torch.no_grad()
def test_the_right_fidelity_beats_the_squared_error(kind, photo):
    model, op = fsr.pretrained("unrolled"), fsr.BlurDownsample(BELL, 2)
    y = op(photo)
    if kind == "photons":
        y, fidelity, noise = torch.poisson(y.clamp_min(0) / 0.02) * 0.02, fsr.Poisson(0.02), 0.0
    else:
        y, fidelity, noise = (
            torch.where(torch.rand_like(y) < 0.05, torch.rand_like(y), y),
            fsr.Huber(0.02),
            0.1,
        )
    plain = psnr(model(y, op, 0.1), photo)
    model.fidelity = fidelity
    assert psnr(model(y, op, noise), photo) > plain + 0.1


def test_a_fidelity_is_never_dropped(tmp_path):
    y, op = torch.rand(2, 3, 6, 6), fsr.Resize(2)
    model = fsr.UnrolledADMM(stages=2, fidelity=fsr.Poisson(0.05))
    with pytest.raises(ValueError, match=r"store model\.state_dict"):
        fsr.save_weights(model, tmp_path / "w.safetensors")
    with pytest.raises(ValueError, match="with the fidelity Poisson"):
        fsr.freeze(model, op)
    with pytest.raises(ValueError, match="Poisson needs counts"):
        model(y - 1, op)
    regularized = fsr.UnrolledADMM(fsr.TotalVariation(0.1), 4, fidelity=fsr.Huber(0.01))
    expected = fsr.admm(y, op, fsr.TotalVariation(0.1), max_iter=4, tol=0, fidelity=fsr.Huber(0.01)).x
    dense.assert_near(regularized.requires_grad_(False)(y, op), expected, 1e-5)
    assert_as_on_the_cpu(
        lambda y, model: model(y, op), y, fsr.UnrolledADMM(Residual(), 2, fidelity=model.fidelity)
    )


class Recorder(nn.Module):
    def __init__(self):
        super().__init__()
        self.sigmas = []

    def forward(self, x, sigma):
        self.sigmas.append(sigma)
        return x


def test_the_levels_follow_the_noise_but_for_a_stored_network_whose_levels_did_not():
    def first_level(model, noise):
        model(torch.rand(2, 1, 4, 4), fsr.Resize(2), noise)
        return model.priors[0].sigmas[-2]

    model = fsr.UnrolledADMM(Recorder(), 2, sigma=(0.1, 0.05))
    assert first_level(model, 0.0).item() == pytest.approx(0.1)
    assert first_level(model, 0.1).item() == pytest.approx(0.1 * math.sqrt(5))
    each = first_level(model, torch.tensor([0.0, 0.05]))
    torch.testing.assert_close(each, torch.tensor([0.1, 0.1 * math.sqrt(2)]).view(2, 1, 1, 1))

    del model.noise_unit, model._follows_noise  # as a release stored it
    model.priors[0].sigmas.clear()
    torch.save(model, file := io.BytesIO())
    fresh = fsr.UnrolledADMM(Recorder(), 2)
    fresh.load_state_dict(model.state_dict())
    for stored in (fresh, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        torch.testing.assert_close(first_level(stored, torch.tensor([0.1, 0.2])), torch.tensor(0.1))


@torch.no_grad()
def test_a_physics_stands_for_its_operator_noise_and_size():
    deepinv = pytest.importorskip("deepinv")
    from fsr_torch.deepinv import Physics

    op, y = fsr.BlurDownsample(BELL, 2, "reflect"), torch.rand(2, 3, 8, 8)
    physics = Physics(op, noise_model=deepinv.physics.GaussianNoise(0.05))
    for model in (fsr.pretrained("unrolled"), fsr.pretrained("prior"), fsr.Consistent(nn.Upsample(None, 2))):
        dense.assert_near(model(y, physics), model(y, op, 0.05), 1e-5)
    assert fsr.pretrained()(y, Physics(op, (15, 16))).shape == (2, 3, 15, 16)


def test_a_self_supervised_loss_of_deepinv_trains_a_network(photo):
    deepinv = pytest.importorskip("deepinv")
    from fsr_torch.deepinv import Physics

    physics = Physics(fsr.BlurDownsample(BELL, 2), noise_model=deepinv.physics.GaussianNoise(0.1))
    losses = deepinv.loss.SureGaussianLoss(0.1), deepinv.loss.EILoss(deepinv.transform.Shift(), weight=0.1)
    model = fsr.UnrolledADMM(Residual(), 2)
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    held = physics(photo)
    before = psnr(model(held, physics).detach(), photo)
    for _ in range(40):
        y = physics(crops(photo))
        x = model(y, physics)
        optimiser.zero_grad()
        sum(loss(y=y, x_net=x, physics=physics, model=model).mean() for loss in losses).backward()
        optimiser.step()
    assert psnr(model(held, physics).detach(), photo) > before + 0.5
