import numpy as np
import pytest
import torch
from lightning import Trainer
from skimage import data
from torch import nn

import fsr_torch as fsr
from fsr_torch.io.files import read_colour, to_image
from fsr_torch.lightning import PairedData, SuperResolution
from fsr_torch.lightning.given import padded_to
from fsr_torch.lightning.pair_checks import shift_of

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
HIDDEN = fsr.kernels.anisotropic(7, (1.6, 0.7), 30)
SMALL = {"patch_size": 24, "batch_size": 2, "steps_per_epoch": 2, "validation_batches": 1}
OPERATORS = {
    "blur": fsr.BlurDownsample(HIDDEN, 2),
    "valid": fsr.BlurDownsample(HIDDEN, 3, "valid"),
    "resize": fsr.Resize(4),
    "fractional": fsr.Resize(1.5),
    "mosaic": fsr.Mosaic("RGGB") @ fsr.BlurDownsample(HIDDEN, 2),
}


def scene(index, shift=(0, 0), side=120):
    picture = (data.astronaut, data.coffee, data.chelsea)[index % 3]()
    top, left = 40 + 25 * index - shift[0], 130 - shift[1]
    return torch.from_numpy(picture[top : top + side, left : left + side]).permute(2, 0, 1)[None] / 255


def write(folder, op, count=4, shifts=(), noise=0.0):
    """Pair i is p{i}x2.png and p{i}_HR.png."""
    for part in ("small", "large"):
        (folder / part).mkdir()
    for i in range(count):
        y = op(scene(i, dict(shifts).get(i, (0, 0))))
        to_image(y + noise * torch.randn_like(y)).save(folder / "small" / f"p{i}x2.png")
        to_image(scene(i)).save(folder / "large" / f"p{i}_HR.png")
    return folder / "small", folder / "large"


@pytest.mark.parametrize("name", OPERATORS)
def test_patches_fit_the_operator_and_carry_the_pairs_noise(name, tmp_path):
    op = OPERATORS[name]
    pairs = PairedData(*write(tmp_path, op, noise=0.02), op, **SMALL | {"patch_size": 50})
    pairs.setup("fit")
    for x, y, own, noise in pairs.train_dataloader():
        assert op.adjoint(y).shape == x.shape
        assert (y - own(x)).std().item() == pytest.approx(0.02, rel=0.25)
        assert noise.tolist() == pytest.approx([0.02] * 2, rel=0.3)


@pytest.mark.parametrize("name", ["blur", "resize", "fractional", "mosaic"])
def test_a_patchs_middle_is_the_small_files_own(name, tmp_path):
    op = OPERATORS[name]
    pairs = PairedData(*write(tmp_path, op, 1, noise=0.02), op, **SMALL | {"patch_size": 48})
    pairs.setup("fit")
    file = read_colour(tmp_path / "small" / "p0x2.png")[0, 0]
    for y in next(iter(pairs.train_dataloader())).y[:, 0, 3:9, 3:9]:
        assert (file.unfold(0, 6, 1).unfold(1, 6, 1) - y).abs().amax((2, 3)).min() < 1e-5


@pytest.mark.parametrize("shift", [(0, 0), (1, 0), (0, -1), (2, 3), (-9, 6)])
@pytest.mark.parametrize("name", OPERATORS)
def test_a_shift_is_measured_despite_noise_and_another_exposure(name, shift):
    op = OPERATORS[name]
    for index in range(3):
        y = 0.9 * op(scene(index, shift))
        found = shift_of(y + 0.01 * torch.randn_like(y), scene(index), op)
        assert found.tolist() == pytest.approx(shift, abs=0.2 if max(map(abs, shift)) <= 1 else 1.2)


def test_bad_pairs_are_named_before_training(tmp_path):
    op = fsr.Resize(2)
    small, large = write(tmp_path, op, 7, {1: (0, 1), 2: (-7, 0)})
    to_image(scene(3, side=118)).save(large / "p3_HR.png")
    (large / "p4_HR.png").rename(large / "other.png")
    (small / "p5x2.png").write_bytes((small / "p5x2.png").read_bytes()[:200])
    with pytest.warns(UserWarning, match="training on 2 pairs") as caught:
        PairedData(small, large, op, **SMALL).setup("fit")
    lines = dict(line.strip().split(": ", 1) for line in str(caught[0].message).splitlines()[1:])
    assert set(lines) == {"other.png", *(f"p{i}x2.png" for i in range(1, 6))}
    assert "1.0 right" in lines["p1x2.png"]
    assert "-7.0 pixels down" in lines["p2x2.png"]
    assert "(118, 118)" in lines["p3x2.png"]


def test_an_operator_that_samples_elsewhere_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"(?s)samples elsewhere.*p0x2\.png: it is shifted"):
        PairedData(*write(tmp_path, fsr.Resize(4)), fsr.BlurDownsample(HIDDEN, 4), **SMALL).setup("fit")


@pytest.mark.parametrize("guess", [None, fsr.kernels.gaussian(9, 2.0)], ids=["unknown", "guessed"])
def test_a_hidden_kernel_is_recovered(guess, tmp_path):
    op = None if guess is None else fsr.BlurDownsample(nn.Parameter(guess.clone()), 2)
    folders = write(tmp_path, fsr.BlurDownsample(HIDDEN, 2, "reflect"), 6, {2: (3, 0)})
    pairs = PairedData(*folders, op, **SMALL)
    trainer = Trainer(accelerator="cpu", default_root_dir=tmp_path, max_epochs=1)
    with pytest.warns(UserWarning, match="p2x2.png"):
        trainer.fit(SuperResolution(fsr.UnrolledADMM(stages=1, widths=[2], blocks=[0])), pairs)
    kernel = pairs.op.kernel.detach()
    assert (kernel - padded_to(HIDDEN, len(kernel))).norm() < 0.05 * HIDDEN.norm()
    assert torch.equal(torch.from_numpy(np.load(next(tmp_path.rglob("kernel.npy")))), kernel)
    assert torch.equal(torch.load(next(tmp_path.rglob("*.ckpt")))["PairedData"]["op"]["kernel"], kernel)


@pytest.mark.parametrize("spoil", ["another scene", "mirrored", "half moved"])
def test_one_bad_pair_among_eight_leaves_the_kernel_alone(spoil, tmp_path, recwarn):
    folders = write(tmp_path, OPERATORS["blur"], count=6)
    for i in (6, 7):
        x = scene(i - 3).flip(2)
        seen = (
            {"another scene": scene(2), "mirrored": x.flip(3), "half moved": x.clone()}[spoil]
            if i == 7
            else x
        )
        if spoil == "half moved" and i == 7:
            seen[..., :40, :] = scene(2)[..., :40, :]
        to_image(OPERATORS["blur"](seen)).save(folders[0] / f"p{i}x2.png")
        to_image(x).save(folders[1] / f"p{i}_HR.png")
    pairs = PairedData(*folders, **SMALL)
    pairs.setup("fit")
    assert (pairs.op.kernel - padded_to(HIDDEN, len(pairs.op.kernel))).norm() < 0.1 * HIDDEN.norm()
    assert spoil == "half moved" or "p7x2.png: it shows another scene" in str(recwarn.pop().message)


def test_a_noisy_pair_of_a_flat_scene_is_kept():
    x = torch.full((1, 3, 120, 120), 0.5) + 0.002 * torch.randn(1, 3, 120, 120)
    y = OPERATORS["resize"](x)
    assert shift_of(y + 0.05 * torch.randn_like(y), x, OPERATORS["resize"]).isfinite().all()
