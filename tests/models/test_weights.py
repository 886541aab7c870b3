import json
import subprocess
import sys
from importlib import resources
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

import fsr_torch as fsr
from fsr_torch.metrics import psnr
from fsr_torch.models.own_format import metadata
from fsr_torch.support.names import SHIPPED

SMALL = {"widths": (4, 6), "blocks": (1, 1)}


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize(
    ("op", "noise", "channels"),
    [
        (fsr.Resize(4), 0, 3),
        (fsr.Resize(1.5, "lanczos"), 0, 1),
        (fsr.Resize(2), 25 / 255, 3),
        (fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 1), 0.01, 1),
        (fsr.BlurDownsample(fsr.kernels.gaussian(11, 1.6), 3, "valid"), 0, 3),
    ],
    ids=str,
)
@torch.no_grad()
def test_shipped_networks_beat_the_gradient_prior_and_fit_their_input(photo, name, op, noise, channels):
    size = 106 if op.padding == "valid" else 96
    truth = photo[:, :channels, 48 : 48 + size, 48 : 48 + size]
    y = op(truth)
    y = (y + noise * torch.randn_like(y)).mul(255).round() / 255
    x, gradient = fsr.pretrained(name)(y, op, noise), fsr.Gradient(op.padding)
    rivals = [fsr.solve(y, None, op, 10.0**e, gradient) for e in range(-5, 1)]
    seen = ..., *[slice(5, -5) if op.padding == "valid" else slice(None)] * 2  # y says little of the margin
    assert psnr(x[seen], truth[seen]) > max(psnr(rival[seen], truth[seen]) for rival in rivals)
    if not noise:
        assert (op(x) - y).square().mean().sqrt() < 1 / 255 / 12**0.5


def test_the_unrolled_network_does_so_for_a_motion_blurred_crop(photo):
    op = fsr.BlurDownsample(fsr.kernels.motion(11, 10, 30), 3, "valid")
    test_shipped_networks_beat_the_gradient_prior_and_fit_their_input(photo, "unrolled", op, 0, 3)


@pytest.mark.parametrize("name", SHIPPED)
@torch.no_grad()
def test_a_scale_beyond_training_still_beats_bicubic(photo, name):
    op = fsr.Resize(8)
    plain = torch.nn.functional.interpolate(op(photo), scale_factor=8, mode="bicubic")
    assert psnr(fsr.pretrained(name)(op(photo), op), photo) > psnr(plain, photo) + 0.3


@pytest.mark.parametrize("op", [fsr.Resize(4), fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.2), 3)], ids=str)
@torch.no_grad()
def test_the_unrolled_network_leaves_no_pattern_on_flat_colours(op):
    colours = torch.rand(6, 3, 1, 1)
    x = fsr.pretrained("unrolled")(colours.expand(-1, -1, 9, 11), op, torch.linspace(0, 0.05, 6))
    assert (x - colours).abs().max() < 0.01 / 255


@pytest.mark.slow
def test_upscaling_loads_nothing_heavy():
    code = "import sys, torch, fsr_torch as fsr; fsr.upscale(torch.rand(1, 3, 4, 4), 2); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch._dynamo", "lightning", "PIL", "scipy"} & set(loaded)


def test_the_shipped_files_are_small():
    folder = resources.files("fsr_torch.models") / "shipped"
    assert sum(len(file.read_bytes()) for file in folder.iterdir()) <= 16e6


@pytest.mark.parametrize(
    "build",
    [
        fsr.PriorNet,
        lambda **size: fsr.UnrolledADMM(None, 2, dual=False, **size),
        lambda **size: fsr.UnrolledADMM(memory=True, **size),
        lambda **size: fsr.UnrolledADMM(keep_flat=True, **size),
    ],
)
def test_a_saved_network_comes_back_and_can_train(tmp_path, build):
    model, y, op = build(**SMALL), torch.rand(1, 3, 5, 6), fsr.Resize(2)
    fsr.save_weights(model, tmp_path / "w.safetensors")
    state = torch.get_rng_state()
    loaded = fsr.pretrained(str(tmp_path / "w.safetensors"))
    assert torch.equal(state, torch.get_rng_state())
    assert repr(loaded) == repr(model)
    assert torch.equal(loaded(y, op), model(y, op))
    assert loaded(y, op).requires_grad


def test_a_prior_of_your_own_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match=r"store model\.state_dict"):
        fsr.save_weights(fsr.PriorNet(torch.nn.Identity()), tmp_path / "w.safetensors")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": "3"}, "format is 3 .* upgrade"),
        ({"architecture": json.dumps({"class": "PriorNet"})}, "do not fit"),
        ({"architecture": json.dumps({"class": "Path"})}, "do not fit"),
        (None, "does not say which network"),
    ],
)
def test_foreign_files(tmp_path, change, message):
    model, path = fsr.PriorNet(**SMALL), tmp_path / "w.safetensors"
    fsr.save_weights(model, path)
    save_file(load_file(path), tmp_path / "other", change and metadata(model) | change)
    with pytest.raises(ValueError, match=message):
        fsr.pretrained(tmp_path / "other")


def test_pickled_code_never_runs(tmp_path):
    class Code:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"state_dict": Code()}, tmp_path / "w.ckpt")
    with pytest.raises(ValueError, match=r"no whole safetensors file.* pickled code"):
        fsr.pretrained(tmp_path / "w.ckpt")
    assert not (tmp_path / "ran").exists()


def test_an_unknown_name():
    with pytest.raises(FileNotFoundError, match="'best'; expected 'unrolled'"):
        fsr.pretrained("best")
