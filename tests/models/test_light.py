"""The light network, its canvas and its estimate of the camera."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fsr_torch as fsr
from benchmarks import stacks
from benchmarks.specimens import SPECIMENS
from fsr_torch.models.light import blocks
from fsr_torch.models.light.camera import Camera, estimate_camera
from fsr_torch.models.light.canvas import Canvas
from fsr_torch.models.light.network import LightNet
from tests import dense
from tests.simulated.compare import assert_as_on_the_cpu

PSF = fsr.kernels.gaussian((11, 9, 9), (1.6, 1.1, 1.1))


@pytest.fixture(scope="module")
def light():
    return fsr.pretrained("light").requires_grad_(False)


def beads(*shape, ground=10):
    return ground + 5e4 * (torch.rand(1, 1, *shape) < 2e-3)


@pytest.mark.parametrize("scale", [1, 2, 3])
def test_a_step_is_the_closed_form_of_the_relative_residual(scale):
    kernel, size = dense.rand(5, 3), (12, 6)
    kernel = kernel / kernel.sum()
    offset = -((5 - scale) // 2) + 2, -((3 - scale) // 2) + 1
    a = dense.blur_matrix(kernel, size, (1, 1), "circular")[0, 0].view(*size, -1)
    a = a[offset[0] :: scale, offset[1] :: scale].flatten(0, 1)
    light, floor = 1 + dense.rand(1, 1, *size), dense.rand(1, 1, *size)
    y = (a @ (1.3 * light + floor).flatten()).view(1, 1, 12 // scale, 6 // scale) + dense.rand(6 // scale) / 9
    weights = (dense.rand(*y.shape) > 0.2).double()
    canvas = Canvas(y, weights, kernel[None, None], (scale, scale), Camera(*torch.zeros(3).double()))
    (step,) = canvas.steps(light, floor, torch.tensor([0.02]).double())
    relative = weights.flatten() * (y.flatten() - a @ (light + floor).flatten()) / (a @ light.flatten())
    expected = a.T @ torch.linalg.solve(a @ a.T + 0.02 / scale**2 * torch.eye(len(a)), relative)
    torch.testing.assert_close(step.flatten(), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("gain", "offset", "read"), [(1, 0, 0), (2.2, 100, 4), (12, 500, 3), (0, -40, 7)])
@pytest.mark.parametrize("shape", [(24, 48, 48), (256, 256)], ids=["stack", "picture"])
def test_the_camera_is_found(shape, gain, offset, read):
    psf = PSF if len(shape) == 3 else PSF.sum(0)
    photons = fsr.BlurDownsample(psf, 1)(beads(*shape, ground=0) / 5 + 900 * (torch.arange(shape[-1]) > 30))
    y = offset + (gain * torch.poisson(photons.clamp_min(0)) if gain else photons) + read * torch.randn(shape)
    camera = estimate_camera(y, y.isfinite(), psf[None, None], (1,) * len(shape))
    for level in (100, 900):
        found = camera.variance(torch.tensor(offset + (gain or 1) * level)).item()
        assert found == pytest.approx(gain**2 * level + read**2, rel=0.25)
    assert camera.offset.item() == pytest.approx(offset, abs=read + gain)


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 9, 10, 14], ids=lambda number: str(SPECIMENS[number]))
def test_it_beats_richardson_lucy_at_its_best_and_keeps_the_light(number):
    stack = SPECIMENS[number]._replace(planes=24).stack(64, seed=1)
    x = stacks.deconvolved(stack.y, stack.psf)
    assert stacks.psnr(x, stack) > stacks.best_of_richardson_lucy(stack)[0] + 0.5
    assert (x - stack.offset).sum() == pytest.approx((stack.truth - stack.offset).sum(), rel=0.03)


@given(
    scale=st.tuples(st.integers(1, 3), st.integers(1, 3)),
    taps=st.tuples(st.integers(8, 11), st.integers(8, 11)),
    padding=st.sampled_from(["circular", "reflect", "valid"]),
    is_offset=st.booleans(),
)
def test_a_star_stays_in_place_under_any_blur_downsample(light, scale, taps, padding, is_offset):
    x = torch.full(
        (
            1,
            1,
            *(n * s + (k - 1) * (padding == "valid") for n, s, k in zip((24, 26), scale, taps, strict=True)),
        ),
        50.0,
    )
    x[..., 12 * scale[0], 14 * scale[1]] += 1e6
    kernel = fsr.kernels.gaussian(taps, 1.5).roll(1, 1)
    op = fsr.BlurDownsample(kernel, scale, padding, [(s - 1) * is_offset for s in scale])
    found = light(torch.poisson(op(x)), op) - 50
    assert found.shape == x.shape
    assert found.sum() == pytest.approx(1e6, rel=0.03)
    for dim, place in ((3, 12 * scale[0]), (2, 14 * scale[1])):
        profile = found.clamp_min(0).square().sum(dim).flatten()
        assert profile @ torch.arange(len(profile)).float() / profile.sum() == pytest.approx(place, abs=0.3)


def test_no_unit_matters_and_planes_are_independent(light):
    op = fsr.BlurDownsample(PSF, 1, "reflect")
    y = torch.poisson(op(torch.cat([beads(12, 20, 20), beads(12, 20, 20, ground=300)], 1)))
    x = light(y, op)
    close = {"atol": 1e-3 * x.max().item(), "rtol": 0}
    torch.testing.assert_close(light(y[:, 1:], op), x[:, 1:], **close)
    torch.testing.assert_close((light(1e-7 * y - 2e-4, op) + 2e-4) * 1e7, x, **close)
    torch.testing.assert_close(2 * light(y, fsr.BlurDownsample(2 * PSF, 1, "reflect")), x, **close)


@pytest.mark.parametrize("shape", [(13, 31, 20), (70, 33)], ids=["stack", "picture"])
def test_blocks_change_nothing(light, shape, monkeypatch):
    op = fsr.BlurDownsample(PSF if len(shape) == 3 else PSF.sum(0), 1)
    y = torch.poisson(op(beads(*shape)))
    whole = light(y, op)
    monkeypatch.setitem(blocks._PIXELS, "cpu", 500)
    with torch.no_grad():
        torch.testing.assert_close(light(y, op), whole, atol=1e-4 * whole.max().item(), rtol=0)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (3, 2), (1, 1, 1), (1, 9, 9), (2, 3, 1)])
def test_tiny_and_blank_inputs(light, shape):
    op = fsr.BlurDownsample(PSF if len(shape) == 3 else PSF.sum(0), 2, "replicate")
    assert light(torch.rand(2, 1, *shape), op).isfinite().all()
    for level in (0, 7):
        x = light(torch.full((1, 1, *shape), float(level)), op)
        torch.testing.assert_close(x, torch.full_like(x, level), atol=1e-4, rtol=0)


def test_gradients_reach_every_weight_and_the_psf():
    network, psf = LightNet(stages=2, width=4), PSF.clone().requires_grad_()
    op = fsr.BlurDownsample(psf, 1)
    x = beads(12, 12, 12)
    (network(torch.poisson(op(x).detach()), op) - x).square().mean().log().backward()
    assert all(weight.grad.isfinite().all() for weight in (psf, *network.parameters()))
    assert all(weight.grad.any() for name, weight in network.named_parameters() if "read_blur" not in name)


def test_what_it_cannot_take(light):
    y = torch.rand(1, 1, 8, 8)
    with pytest.raises(TypeError, match="state the PSF"):
        light(y, fsr.Resize(2))
    with pytest.raises(ValueError, match="positive sum, got 0"):
        light(y, fsr.BlurDownsample(torch.tensor([[1.0, -1.0]]), 1))


@pytest.mark.slow
def test_on_the_simulated_accelerator():
    y = torch.poisson(fsr.BlurDownsample(PSF, 1)(beads(8, 12, 12))) / 2000
    with torch.no_grad():
        assert_as_on_the_cpu(
            lambda y, c: fsr.upscale(y, (2, 1, 1), blur=(3.2, 1.1, 1.1), method="light", confidence=c),
            y,
            torch.rand(8, 12, 12) > 0.02,
            tolerance=5e-3,
        )


@pytest.mark.slow
def test_fine_tuning_on_ones_own_volumes(tmp_path):
    import lightning
    import tifffile

    from fsr_torch.lightning import Degradations, PictureData, SuperResolution

    sheets = np.zeros((16, 32, 32), np.float32)
    sheets[:, ::5] = 1
    (tmp_path / "own").mkdir()
    tifffile.imwrite(tmp_path / "own" / "sheets.tif", sheets)
    degradations = Degradations(operator=fsr.BlurDownsample(PSF, 1, "reflect"), photons=(300, 3000))
    sizes = {"patch_size": 20, "batch_size": 1, "steps_per_epoch": 20, "validation_batches": 3}
    data = PictureData(tmp_path / "own", degradations=degradations, **sizes)
    module = SuperResolution("light", lr=1e-3)
    trainer = lightning.Trainer(max_epochs=1, default_root_dir=tmp_path / "log", accelerator="cpu")
    before = trainer.validate(module, data)[0]["val_loss"]
    trainer.fit(module, data)
    assert trainer.callback_metrics["val_loss"] < before - 0.2
    assert isinstance(fsr.pretrained(next(tmp_path.rglob("weights.safetensors"))), LightNet)
