"""Training on volumes and on many bands."""

import numpy as np
import pytest
import tifffile
import torch
from lightning import Trainer
from torch import nn

import fsr_torch as fsr
from fsr_torch.lightning import Degradations, PairedData, PictureData, SuperResolution
from fsr_torch.lightning.stacks import form_for
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
SMALL = {"patch_size": 16, "batch_size": 2, "steps_per_epoch": 30, "validation_batches": 3}
FORMS = {"volume": ((1, 1, 24, 40, 40), nn.Conv3d), "bands": ((1, 5, 48, 48), nn.Conv2d)}


class Residual(nn.Module):
    def __init__(self, conv, channels):
        super().__init__()
        self.conv = conv(channels, channels, 3, padding=1, bias=False)
        nn.init.normal_(self.conv.weight, std=0.02)

    def forward(self, x):
        return x + self.conv(x)


def scene(shape):
    bell = fsr.kernels.gaussian([7] * (len(shape) - 2), [1.5] * (len(shape) - 2))
    x = fsr.BlurDownsample(bell, 1)(torch.randn(shape))
    return (x / x.std() * 3).sigmoid()


def save(path, x):
    path.parent.mkdir(exist_ok=True)
    axes = "ZYX" if x.ndim == 5 else "CYX"
    tifffile.imwrite(path, x.flatten(0, -3).numpy(), imagej=True, metadata={"axes": axes})


def gain_of_a_fit(form, data, folder):
    shape, conv = FORMS[form]
    network = fsr.UnrolledADMM(Residual(conv, shape[1]), 2)
    module = SuperResolution(network, flat=0.01, optimizer=lambda weights: torch.optim.Adam(weights, 3e-3))
    trainer = Trainer(accelerator="cpu", default_root_dir=folder, max_epochs=1)
    (before,) = trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    assert list(folder.rglob("samples/*.png"))
    return trainer.callback_metrics["val_psnr"] - before["val_psnr"]


@pytest.mark.parametrize("form", FORMS)
def test_the_network_decides_the_form_of_the_patches(form, tmp_path):
    for name in "abc":
        save(tmp_path / "in" / f"{name}.tif", scene(FORMS[form][0]))
    degradations = Degradations(scales=[2], kernel_size=7, sigma=(0.5, 1.5), missing=0.1, jpeg=0.5)
    assert gain_of_a_fit(form, PictureData(tmp_path / "in", None, degradations, **SMALL), tmp_path) > 0.3


@pytest.mark.parametrize("form", FORMS)
def test_pairs_teach_their_kernel_and_name_a_shifted_one(form, tmp_path):
    shape = FORMS[form][0]
    op = fsr.Resize((1, 2, 2) if form == "volume" else 2, "gaussian")
    for name in "abcd":
        save(tmp_path / "large" / f"{name}.tif", x := scene(shape))
        save(tmp_path / "small" / f"{name}.tif", op(x.roll(3 * (name == "d"), 2)))
    data = PairedData(tmp_path / "small", tmp_path / "large", **SMALL)
    with pytest.warns(UserWarning, match=r"d.tif: it is shifted .*3\.0"):
        assert gain_of_a_fit(form, data, tmp_path) > 0.3
    inner = (..., *[slice(5, -5)] * (len(shape) - 2))
    dense.assert_near(data.op(x)[inner], op(x)[inner], 0.01)


@pytest.mark.parametrize("layout", ["samples", "pages", "npy"])
def test_bands_keep_their_order_in_any_file(layout, tmp_path):
    x = np.linspace(0.1, 0.9, 5, dtype="float32")[:, None, None].repeat(20, 1).repeat(24, 2)
    if layout == "samples":
        tifffile.imwrite(
            tmp_path / "a.tif", x.transpose(1, 2, 0), photometric="minisblack", planarconfig="contig"
        )
    elif layout == "pages":
        tifffile.imwrite(tmp_path / "a.tif", x, photometric="minisblack")
    else:
        np.save(tmp_path / "a.npy", x)
    data = PictureData(tmp_path, None, fsr.Resize(2), channels=5, **SMALL)
    data.setup("fit")
    dense.assert_near(next(iter(data.train_dataloader())).x[0], torch.from_numpy(x[:, :16, :16]), 1e-6)


@pytest.mark.parametrize(
    ("network", "bands", "channels"),
    [(nn.Conv2d(4, 3, 1), 4, None), (nn.Conv2d(6, 5, 1), 5, 5), (fsr.UnrolledADMM(stages=1), 12, None)],
)
def test_bands_stay_together_only_for_a_network_that_needs_them(network, bands, channels, tmp_path):
    save(tmp_path / "a.tif", torch.rand(1, bands, 16, 16))
    form = form_for(tmp_path / "a.tif", network, None, None, None, 16)
    assert (form and form.channels) == channels


def test_pictures_are_refused_for_a_network_of_volumes(tmp_path):
    module = SuperResolution(fsr.UnrolledADMM(nn.Conv3d(1, 1, 1), 1))
    with pytest.raises(ValueError, match=r"takes volumes, and .* has one plane; give stacks"):
        Trainer(accelerator="cpu", default_root_dir=tmp_path, max_epochs=1).fit(module, PictureData(**SMALL))
