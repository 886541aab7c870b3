import pytest
import torch
import torch.nn.functional as F

import fsr_torch as fsr
from fsr_torch.metrics import psnr
from fsr_torch.support.names import FOR_LIGHTS, METHODS
from tests import dense

FOR_PHOTOGRAPHS = [method for method in METHODS if method not in FOR_LIGHTS]


def bicubic(y, size):
    return F.interpolate(y, size, mode="bicubic", antialias=True)


@pytest.mark.parametrize("method", [None, *FOR_PHOTOGRAPHS])
def test_beats_bicubic(photo, method):
    y = bicubic(photo, (48, 48)).mul(255).round() / 255
    assert psnr(fsr.upscale(y, 4, method=method), photo) > psnr(bicubic(y, (192, 192)), photo) + 0.3


@pytest.mark.parametrize("method", ["l2", "gradient", "tv"])
def test_a_motion_blurred_crop_is_restored_up_to_its_borders(photo, method):
    kernel, photo = fsr.kernels.motion(15, 14, 30), photo[:, :1, :142, :142]
    y = F.conv2d(photo, kernel.flip(0, 1)[None, None], stride=2).mul(255).round() / 255
    truth, border = photo[..., 7:-7, 7:-7], F.pad(torch.zeros(1, 1, 112, 112), [8] * 4, value=1).bool()
    real, wrapped = (
        psnr(
            fsr.upscale(y, 2, method=method, kernel=kernel, align="corner", padding=p)[border], truth[border]
        )
        for p in ("valid", "circular")
    )
    assert real > psnr(bicubic(y, (128, 128))[border], truth[border]) + 0.5
    assert real > wrapped + 3


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize(
    "model",
    [
        {},
        {"blur": 1.2},
        *({"kernel": fsr.kernels.gaussian(size, 1.0)} for size in (5, 6)),
        *({"kernel": fsr.kernels.gaussian(size, 1.0), "padding": "reflect"} for size in (5, 6)),
    ],
)
def test_the_picture_stays_in_place(method, scale, model):
    blob = fsr.kernels.gaussian(16, 1.5)[None, None]
    x = fsr.upscale(blob / blob.max(), scale, method=method, **model)[0, 0]
    assert x.shape == (16 * scale, 16 * scale)
    for profile in (x.sum(0), x.sum(1)):
        centre = profile @ torch.arange(16.0 * scale) / profile.sum()
        assert centre.item() == pytest.approx((16 * scale - 1) / 2, abs=0.05)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_a_kernel_smaller_than_the_scale_is_centred_too(scale):
    test_the_picture_stays_in_place("gradient", scale, {"kernel": torch.ones(1, 1)})


def test_corner_alignment_puts_samples_on_multiples_of_the_scale():
    y = fsr.kernels.gaussian(15, 1.5)[None, None]
    x = fsr.upscale(y, 4, method="gradient", blur=1.2, align="corner")[0, 0]
    assert divmod(x.argmax().item(), 60) == (28, 28)


def test_the_true_filter_helps(photo):
    y = fsr.Resize(2, "gaussian")(photo)
    assert psnr(fsr.upscale(y, 2, filter="gaussian"), photo) > psnr(fsr.upscale(y, 2), photo) + 1


def test_luma_leaves_colour_to_interpolation(photo):
    photo = 0.2 + 0.6 * photo  # so that no colour is cut at 0
    y = bicubic(photo, (48, 48))
    x, plain = fsr.upscale(y, 4, luma=True), bicubic(y, (192, 192))
    dense.assert_near(x.diff(dim=1)[..., 8:-8, 8:-8], plain.diff(dim=1)[..., 8:-8, 8:-8], 1e-5)
    assert psnr(x, photo) > psnr(plain, photo) + 0.3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [(1, 1), (1, 7), (5, 3)])
def test_any_size_and_a_flat_picture(method, size):
    assert (
        fsr.upscale(torch.rand(2, 3, *size), 2 if method == "light" else 2.6, method=method).isfinite().all()
    )
    x = fsr.upscale(torch.full((1, 1, *size), 0.7), (2, 3), method=method, blur=1)
    torch.testing.assert_close(x, torch.full((1, 1, 2 * size[0], 3 * size[1]), 0.7), atol=1e-4, rtol=0)


def test_a_volume():
    x = F.interpolate(torch.rand(1, 1, 3, 4, 4), (16, 8, 8), mode="trilinear")
    assert psnr(fsr.upscale(fsr.Resize((4, 1, 1))(x), (4, 1, 1), noise=0), x) > 35


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "'l2'.*got 'best'"),
        ({"blur": 1, "kernel": torch.ones(3, 3)}, "give one of them"),
        ({"blur": 1, "scale": 2.5}, "whole number, got 2.5"),
        ({"blur": -1}, "blur must be positive"),
        ({"kernel": torch.ones(2, 3, 3)}, "images need a kernel"),
        ({"align": "corner"}, "give a kernel or a blur"),
        ({"padding": "wrap"}, "got 'wrap'"),
        ({"tile": -1}, "tile must be at least 0"),
        ({"filter": "nearest"}, "got 'nearest'"),
        ({"luma": True}, "got 2 channels"),
        ({"noise": -0.1}, "at least 0"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        fsr.upscale(torch.rand(1, 2, 4, 4), **{"scale": 2, **options})
