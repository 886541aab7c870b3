import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

import fsr_torch as fsr
from fsr_torch.io.files import to_image
from fsr_torch.lightning import Degradations, PictureData, SuperResolution


def batches(*args, **options):
    data = PictureData(*args, **{"patch_size": 24, "batch_size": 4, "steps_per_epoch": 8, **options})
    data.setup("fit")
    return list(data.train_dataloader()), list(data.val_dataloader())


def test_grey_small_and_unreadable_files_do_not_stop_a_run(tmp_path, photo):
    to_image(photo).save(tmp_path / "colour.png")
    to_image(photo[:, :1]).save(tmp_path / "grey.JPG", "JPEG")
    to_image(photo[..., :9]).save(tmp_path / "small.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "colour.png").read_bytes()[:3000])
    (tmp_path / "text.png").write_text("no picture")
    with pytest.warns(UserWarning, match="skipping") as caught:
        train, _ = batches(tmp_path, tmp_path)
    assert all(any(name in str(w.message) for w in caught) for name in ("small.png", "cut.png", "text.png"))
    assert len(train) == 8
    assert all(batch.x.std() > 0 for batch in train)


def test_validation_pictures_are_held_out(tmp_path):
    for level in range(6):
        to_image(torch.full((1, 3, 30, 30), level / 255)).save(tmp_path / f"{level}.png")
    train, held = ({round(255 * x.mean().item()) for b in part for x in b.x} for part in batches(tmp_path))
    assert len(held) == 1
    assert train == set(range(6)) - held


def test_a_repeated_folder_is_drawn_more_often(tmp_path):
    for level in "01":
        (tmp_path / level).mkdir()
        to_image(torch.full((1, 3, 30, 30), float(level))).save(tmp_path / level / "a.png")
    train, _ = batches([tmp_path / level for level in "0111"], tmp_path, batch_size=40)
    assert torch.stack([batch.x.mean() for batch in train]).mean() == pytest.approx(0.75, abs=0.08)


def test_the_loss_is_the_logarithm_of_the_error_above_its_floor():
    x, module = torch.rand(2, 3, 8, 8), SuperResolution(torch.nn.Identity(), floor=0.03)
    module.network.forward = lambda y, op, noise: y
    assert module.training_step((x, x + 0.1, fsr.Resize(1), 0.0)).exp() == pytest.approx(0.04)


def test_batches_follow_the_seed_alone():
    first, again, other = (batches(seed=seed)[0][3].y for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@given(st.integers(0, 10_000))
def test_y_is_the_operator_on_x_with_the_stated_noise(photo, seed):
    torch.manual_seed(seed)
    x, y, op, noise = Degradations(noisy=0.5, jpeg=0.2)(
        0.3 + 0.4 * photo[..., :96, :96].expand(3, -1, -1, -1)
    )
    error = (y - op(x)).flatten(1).square().mean(1).sqrt()
    torch.testing.assert_close(error, noise, rtol=0.15, atol=0.5 / 255)
    torch.testing.assert_close(y * 255, (y * 255).round())
    assert fsr.solve(y, None, op, 1.0).shape == x.shape


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda path: batches(path), "found no picture"),
        (lambda path: batches(path / "missing"), "is no folder"),
        (lambda path: PictureData(patch_size=3), "at least the largest scale"),
        (lambda path: Degradations(noise=25), "noise must lie between 0 and 1"),
        (lambda path: Degradations(kernels=["disc"]), "got 'disc'"),
        (lambda path: Degradations(scales=4), "must be a list"),
    ],
)
def test_errors(tmp_path, call, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        call(tmp_path)


@pytest.mark.parametrize("name", ["twelve bits.tif", "counts.tif", "colour.tif", "array.npy"])
def test_deep_files_are_read_at_full_depth_and_in_the_range_of_upscale(tmp_path, name):
    ramp = np.arange(4096).reshape(64, 64)
    if name == "array.npy":
        np.save(tmp_path / name, ramp * 1e3)
    else:
        kinds = {"twelve bits.tif": ramp.astype(np.uint16), "counts.tif": ramp.astype(np.float32)}
        tifffile.imwrite(
            tmp_path / name,
            kinds.get(name, np.dstack([ramp.astype(np.float32)] * 3)),
            photometric="rgb" if "colour" in name else None,
        )
    x = batches(tmp_path, patch_size=60, zooms=[1])[0][0].x[0]
    assert len(x.unique()) > 3000
    assert 0.4 < x.mean() < 0.6


def test_real_borders_keep_the_truth_in_the_middle(photo):
    patch = photo[..., :41, :41]
    x, y, op, _ = Degradations(scales=[2], resize=0, noisy=0, jpeg=0, grey=0, borders=1)(patch)
    assert torch.equal(x, patch[..., 12:-12, 12:-12])
    torch.testing.assert_close(y, op(patch), atol=0.51 / 255, rtol=0)


def test_a_mistaken_kernel_does_not_fit_and_counts_as_noise(photo):
    x, y, op, noise = Degradations(resize=0, noisy=0, jpeg=0, rounding=False, mistaken=1)(
        photo.expand(4, -1, -1, -1)
    )
    error = (y - op(x)).flatten(1).square().mean(1).sqrt()
    assert ((noise > 0) & (noise < 2.01 * error)).all()


def test_drawings_take_the_place_of_pictures_but_not_in_validation(tmp_path):
    to_image(torch.full((1, 3, 60, 60), 0.5)).save(tmp_path / "blank.png")
    train, held = (
        torch.tensor([x.std((1, 2)).max() for b in part for x in b.x])
        for part in batches(tmp_path, drawn=1, patch_size=60)
    )
    assert (train > 1e-3).float().mean() > 0.8
    assert held.max() < 1e-3


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"frames": 3}, (4, 3, 3, 12)),
        ({"frames": [2], "mistaken": 1}, (4, 2, 3, 12)),
        ({"missing": 1}, (4, 3, 12, 12)),
        ({"borders": 1}, (4, 3, 10, 10)),
    ],
)
def test_other_degradations_train_too(options, shape):
    train, _ = batches(
        degradations=Degradations(scales=[2], resize=0, kernel_size=5, grey=0, jpeg=0.5, **options)
    )
    assert train[0].y.shape[:4] == shape
    assert train[0].y.isnan().any() == ("missing" in options)
    module = SuperResolution(fsr.UnrolledADMM(stages=1, widths=[2], blocks=[1]), flat=0.1)
    module.training_step(train[0]).backward()
    with torch.no_grad():
        module.validation_step(train[1])
    assert module.network.priors[0].head.weight.grad.abs().sum() > 0
