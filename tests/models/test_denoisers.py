"""Files of denoisers, which run plug-and-play."""

import pytest
import torch

import fsr_torch as fsr
from benchmarks.checkpoints import denoiser_scores
from fsr_torch.models.half_quadratic import HalfQuadratic
from fsr_torch.operators.interface import interpolate
from tests import dense
from tests.models.architectures import build
from tests.models.upscalers import stored
from tests.simulated.compare import assert_as_on_the_cpu

OP = fsr.BlurDownsample(fsr.kernels.gaussian(5, 1.0), 2)


def opened(name, folder, **changes):
    return fsr.pretrained(stored(build(name, **changes), folder / "w.pth"))


@pytest.mark.parametrize("noise", [0.0, 0.03])
@torch.no_grad()
def test_a_denoiser_that_takes_a_level_follows_dpir(noise, tmp_path):
    model, y = opened("DRUNet", tmp_path).double(), dense.rand(1, 3, 4, 4)
    a = dense.blur_matrix(OP.kernel, (8, 8), (2, 2))
    x = interpolate(OP, y)
    for level in torch.logspace(0, 1, 24, base=max(2 / 255, noise) / (49 / 255), dtype=y.dtype) * 49 / 255:
        x = dense.solve(y, x, a, 0.23 * max(noise, 0.255 / 255) ** 2 / level**2).view(x.shape)
        denoised = model.p.model(torch.cat([x, level.expand_as(x[:, :1])], 1))
        x = denoised.clamp(x.clamp_max(0), x.clamp_min(1))
    dense.assert_near(model(y, OP, noise), x, 1e-6)


@torch.no_grad()
def test_a_denoiser_of_one_level_ends_by_agreeing_with_a_clean_picture(tmp_path):
    y, op = torch.rand(1, 1, 8, 8), fsr.Resize(2)
    dense.assert_near(op(opened("DnCNN", tmp_path)(y, op)), y, 0.01)


@torch.no_grad()
def test_a_grey_denoiser_serves_colour(tmp_path):
    model, y = opened("DnCNN", tmp_path), torch.rand(2, 3, 6, 7)
    apart = torch.cat([model(channel, OP, 0.03) for channel in y.split(1, 1)], 1)
    torch.testing.assert_close(model(y, OP, 0.03), apart)


@pytest.mark.parametrize("op", [fsr.Mosaic("RGGB") @ OP, fsr.Resize(1.5)], ids=["mosaic", "fractional"])
@torch.no_grad()
def test_it_takes_any_operator(op, tmp_path):
    y = op(torch.rand(1, 3, 12, 12))
    dense.assert_near(op(opened("DnCNN", tmp_path)(y, op)), y, 0.02)


def test_a_restorer_that_removes_noise_is_taken_for_a_denoiser(tmp_path):
    assert isinstance(opened("SAFMNBCIE", tmp_path), fsr.Consistent)
    network = build("SAFMNBCIE")
    last = [layer for layer in network.modules() if isinstance(layer, torch.nn.Conv2d)][-1]
    torch.nn.init.zeros_(last.weight)
    torch.nn.init.constant_(last.bias, 0.5)
    assert isinstance(fsr.pretrained(stored(network, tmp_path / "grey.pth")), HalfQuadratic)


@pytest.mark.parametrize("name", ["DnCNN", "DRUNet"])
@torch.no_grad()
def test_it_freezes_and_is_stored(name, tmp_path):
    model, y = opened(name, tmp_path), torch.rand(1, 3, 7, 9)
    expected = model(y, OP, 0.05)
    dense.assert_near(fsr.freeze(model, OP, 0.05)(y), expected, 1e-3)
    fsr.save_weights(model, tmp_path / "w.safetensors")
    assert torch.equal(fsr.pretrained(tmp_path / "w.safetensors")(y, OP, 0.05), expected)


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize("name", ["DnCNN", "DRUNet"])
def test_on_an_accelerator(name, tmp_path):
    model = opened(name, tmp_path)
    model.h.rounds = 2
    assert_as_on_the_cpu(
        lambda model, y, op: model(y, op, 0.03), model, torch.rand(2, 3, 8, 8), OP, tolerance=1e-3
    )


@pytest.mark.slow
def test_dncnn_beats_total_variation(public_data):
    scores = denoiser_scores(public_data, noise=7.65 / 255)
    assert scores["dncnn_25"] > scores["tv"] + 0.5
