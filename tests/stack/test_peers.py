"""The ways over from USRNet, DPIR, DiffPIR and deepinv."""

import deepinv as dinv
import numpy as np
import pytest
import torch

import fsr_torch as fsr
from fsr_torch.deepinv import Physics
from tests import dense


def published(y, z, kernel, alpha, s):
    """The data step of Zhang et al. 2020, for one plane, with the kernel placed as by MATLAB's psf2otf."""
    (h, w), placed, filled = y.shape, np.zeros(z.shape), np.zeros(z.shape)
    placed[: kernel.shape[0], : kernel.shape[1]], filled[::s, ::s] = kernel, y
    k = np.fft.fft2(np.roll(placed, [-(n // 2) for n in kernel.shape], (0, 1)))
    d = k.conj() * np.fft.fft2(filled) + alpha * np.fft.fft2(z)
    top, bottom = ((k * v).reshape(s, h, s, w).mean((0, 2)) for v in (d, k.conj()))
    return np.fft.ifft2((d - k.conj() * np.tile(top / (bottom + alpha), (s, s))) / alpha).real


@pytest.mark.parametrize("scale", [1, 2, 3, 4])
@pytest.mark.parametrize("taps", [(5, 5), (4, 6)])
def test_usrnet_dpir_and_diffpir(scale, taps):
    y, z = dense.rand(2, 3, 6, 7), dense.rand(2, 3, 6 * scale, 7 * scale)
    k, alpha = dense.rand(2, 1, *taps) / 12, dense.rand(2, 1, 1, 1) / 10
    x = fsr.solve(y, z, fsr.BlurDownsample(k, scale), alpha)
    for b, c in np.ndindex(2, 3):
        expected = published(y[b, c].numpy(), z[b, c].numpy(), k[b, 0].numpy(), alpha[b].item(), scale)
        np.testing.assert_allclose(x[b, c], expected, atol=1e-9)


@pytest.fixture
def both():
    kernel = torch.rand(1, 1, 5, 5) / 12
    return Physics(fsr.BlurDownsample(kernel, 2)), dinv.physics.Downsampling((3, 30, 42), kernel, 2)


def test_the_methods_match_downsampling(both):
    x, y, other = torch.rand(2, 3, 30, 42), torch.rand(2, 3, 15, 21), torch.rand(2, 1, 3, 3) / 4
    calls = [
        lambda p: p(x),
        lambda p: p.A_adjoint(y),
        lambda p: p.prox_l2(x, y, 20.0),
        lambda p: p.prox_l2(x, y, torch.tensor(3)),
        lambda p: p.prox_l2(x, y, torch.tensor([2.0, 30]).view(2, 1, 1, 1)),
        lambda p: p.A(p.A_dagger(y)),
        lambda p: p(x, filter=other),
        lambda p: p.clone().A_adjoint(y),
    ]
    for call in calls:
        torch.testing.assert_close(*map(call, both), atol=1e-3, rtol=0)


@pytest.mark.parametrize("solver", [dinv.optim.HQS, dinv.optim.ADMM, dinv.optim.DRS])
def test_plug_and_play_and_unfolded_solvers(both, solver):
    prior, y = dinv.optim.PnP(dinv.models.DnCNN(depth=3, nf=4, pretrained=None)), torch.rand(2, 3, 15, 21)
    options = {"data_fidelity": dinv.optim.L2(), "prior": prior, "stepsize": 5.0, "sigma_denoiser": 0.1}
    torch.testing.assert_close(*(solver(**options, max_iter=4)(y, p) for p in both), atol=1e-4, rtol=0)
    model = solver(**options, max_iter=3, unfold=True, trainable_params=["stepsize"])
    gradients = [
        torch.autograd.grad(model(y, p).square().mean(), model.parameters(), allow_unused=True) for p in both
    ]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-3)


def test_resize_with_a_size_and_noise():
    physics = Physics(fsr.Resize(2.5), (31, 42), noise_model=dinv.physics.GaussianNoise(0.1))
    x = torch.rand(1, 3, 31, 42)
    y = physics(x)
    assert (y - physics.A(x)).std().item() == pytest.approx(0.1, rel=0.15)
    iterated = dinv.physics.LinearPhysics.prox_l2(physics, x, y, 10.0, tol=1e-7)
    torch.testing.assert_close(physics.prox_l2(x, y, 10.0), iterated, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="Resize has no kernel"):
        physics(x, filter=torch.ones(1, 1, 3, 3))
    with pytest.raises(ValueError, match="factor=2"):
        physics(x, factor=2)


@pytest.mark.parametrize("padding", ["circular", "reflect", "replicate", "constant", "valid"])
@pytest.mark.parametrize("filter", ["bicubic", "gaussian", "bilinear", "sinc", None])
def test_it_takes_the_arguments_of_downsampling(filter, padding):
    options = {"img_size": (3, 37, 42), "filter": filter, "factor": 2, "padding": padding}
    ours, theirs, x = Physics(**options), dinv.physics.Downsampling(**options), torch.rand(2, 3, 37, 42)
    torch.testing.assert_close(ours(x), theirs(x))
    torch.testing.assert_close(ours.A_adjoint(ours(x)), theirs.A_adjoint(ours(x)))
    assert (ours.factor, ours.imsize) == (theirs.factor, theirs.imsize)
    assert filter is None or torch.equal(ours.filter, theirs.filter)


@pytest.mark.parametrize("factor", [2, 3])
def test_a_generator_and_named_filters(both, factor):
    x = torch.rand(2, 3, 30, 42)
    drawn = dinv.physics.generator.DownsamplingGenerator(factors=factor, psf_size=(27, 27)).step(2)
    for update in (drawn, {"filter": "bicubic"}, {"filter": ["gaussian"] * 2, "factor": 2}):
        for physics in both:
            physics.update(**update)
        torch.testing.assert_close(*(p.prox_l2(x, p(x.flip(3)), 5.0) for p in both), atol=1e-4, rtol=0)
        assert both[0].factor == both[1].factor
    with pytest.raises(ValueError, match="got 'cubic'"):
        both[0](x, filter="cubic")


@pytest.mark.slow
def test_ram_sees_the_same_problem(both):
    model, y = dinv.models.RAM(pretrained=False).eval(), torch.rand(1, 3, 15, 21)
    with torch.no_grad():
        ours, theirs = (model(y, physics, sigma=0.05) for physics in both)
    dense.assert_near(ours, theirs, 1e-3)


def twins(padding="circular"):
    kernel = fsr.kernels.gaussian(5, 1.0)[None, None].double()
    options = {"img_size": (3, 12, 12), "filter": kernel, "factor": 2, "padding": padding}
    return Physics(**options), dinv.physics.Downsampling(**options)


@pytest.mark.parametrize(
    ("name", "value"), [("padding", "reflect"), ("padding", "constant"), ("imsize", (3, 11, 11))]
)
def test_physics_takes_assignments_as_downsampling_does(name, value):
    (ours, theirs), x = twins(), torch.rand(2, 3, 12, 12, dtype=torch.float64)
    kernel = ours.op.kernel
    for physics in (ours, theirs):
        physics.A(x)
        setattr(physics, name, value)
    y = theirs.A(x)
    torch.testing.assert_close([ours.A(x), ours.A_adjoint(y)], [y, theirs.A_adjoint(y)])
    assert ours.op.kernel is kernel
    with pytest.raises(ValueError, match="'mirror'"):
        ours.padding = "mirror"


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("shape", [(), (12,), (3, 1, 1), (1, 1, 12, 12), (1, 3, 12, 12), (2, 1, 1, 12)])
def test_the_prox_broadcasts_z_as_downsampling_does(shape, batch):
    ours, theirs = twins()
    y, z = torch.rand(batch, 3, 6, 6, dtype=torch.float64), torch.rand(shape, dtype=torch.float64)
    torch.testing.assert_close(ours.prox_l2(z, y, 5.0), theirs.prox_l2(z, y, 5.0))


def test_no_gamma_is_the_least_squares_solution_nearest_to_z():
    ours, theirs = twins("reflect")
    y, z = torch.rand(1, 3, 6, 6, dtype=torch.float64), torch.rand(1, 3, 12, 12, dtype=torch.float64)
    a = torch.autograd.functional.jacobian(theirs.A, z).view(y.numel(), z.numel())
    expected = z + (a.pinverse() @ (y - theirs.A(z)).flatten()).view_as(z)
    torch.testing.assert_close(ours.prox_l2(z, y, None), expected, atol=1e-4, rtol=0)
