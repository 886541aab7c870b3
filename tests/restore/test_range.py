"""Extreme samples, ringing and the sign of light."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import fsr_torch as fsr
from fsr_torch.metrics import psnr

METHODS = ["unrolled", "prior", "l2", "gradient", "tv"]
FAR = ..., slice(100, None), slice(None)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("side", "value"), [(1, 1e4), (4, 5000), (4, 30), (22, 5000), (3, -9999)], ids=lambda v: str(v)
)
def test_a_sun_changes_nothing_far_from_it(photo, method, side, value):
    y = fsr.Resize(2, "box")(photo**2.2)
    sunny = y.clone()
    sunny[..., 4 : 4 + side, 30 : 30 + side] = value
    plain, with_sun = (fsr.upscale(v, 2, method=method, filter="box") for v in (y, sunny))
    shown = [psnr(x[FAR].clamp(0, 1) ** (1 / 2.2), photo[FAR]) for x in (plain, with_sun)]
    assert shown[1] > shown[0] - 0.3
    assert with_sun[FAR].min() >= 0
    if side > 3:  # a lone sample is no picture of anything, and its negative lobes are cut
        assert with_sun[..., :60, :].sum().item() == pytest.approx(
            4 * sunny[..., :30, :].sum().item(), rel=0.1
        )


def test_a_sun_above_clouds_above_the_ground(photo):
    y = fsr.Resize(2, "box")(photo)
    bright = y.clone()
    bright[..., :8, :60] *= 300
    bright[..., 2:4, 10:12] = 1e6
    plain, x = (fsr.upscale(v, 2, filter="box")[FAR] for v in (y, bright))
    assert psnr(x, photo[FAR]) > psnr(plain, photo[FAR]) - 0.3


def test_each_picture_of_a_batch_has_its_own_exposures(photo):
    y = fsr.Resize(4)(photo).repeat(2, 1, 1, 1)
    y[1, :, 3:5, 3:5] = 1000
    alone = torch.cat([fsr.upscale(one, 2, noise=0.01) for one in y.split(1)])
    torch.testing.assert_close(fsr.upscale(y, 2, noise=0.01), alone, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cloud", [12, 72], ids=["a cloud", "mostly cloud"])
def test_water_beside_a_cloud_stays_within_its_noise(method, cloud):
    y = 12 + 2 * torch.randn(1, 1, 96, 96)
    y[..., :cloud, :cloud] = 9000
    x = fsr.upscale(y, 2, method=method)
    x[..., : 2 * (cloud + 2), : 2 * (cloud + 2)] = 12
    assert (x - 12).abs().max() < 6 * 2


@pytest.mark.parametrize("method", METHODS)
def test_flat_colours_gain_no_others(method):
    palette = torch.tensor([[40, 40, 90], [160, 60, 60], [200, 180, 60], [90, 160, 200]]) / 255
    y = F.interpolate(palette[torch.randint(4, (1, 8, 8))].movedim(3, 1), scale_factor=3)
    x = fsr.upscale(y, 4, method=method)
    most, least = (sign * F.max_pool2d(sign * y, 5, 1, 2) for sign in (1, -1))
    assert (x <= F.interpolate(most, scale_factor=4) + 1e-5).all()
    assert (x >= F.interpolate(least, scale_factor=4) - 1e-5).all()


def test_pixel_art_with_single_pixels_keeps_its_range():
    y = (40 + 160 * (torch.rand(1, 1, 32, 32) < 0.2)).expand(-1, 3, -1, -1) / 255
    x = 255 * fsr.upscale(y, 4)
    assert 40 - 4 < x.min() < x.max() < 200 + 4


@pytest.mark.parametrize("blur", [None, 1.5])
def test_a_thin_line_still_gets_darker_than_it_is_seen(blur):
    x = torch.full((1, 1, 96, 96), 0.8)
    x[..., 47:49] = 0.1
    op = fsr.Resize(2) if blur is None else fsr.BlurDownsample(fsr.kernels.gaussian(13, blur), 2, "reflect")
    y = op(x)
    assert fsr.upscale(y, 2, blur=blur, filter=None if blur else "bicubic").min() < y.min() - 0.1


@settings(max_examples=min(settings().max_examples, 15))
@given(
    st.sampled_from(["unrolled", "l2", "gradient"]),
    st.sampled_from([1.5, 2, 3]),
    st.sampled_from([1e-3, 1, 1e4]),
    st.integers(0, 1000),
)
def test_light_stays_non_negative(method, scale, unit, seed):
    y = unit * torch.rand(1, 1, 20, 24, generator=torch.Generator().manual_seed(seed)) ** 8
    assert fsr.upscale(y, scale, method=method).min() >= 0


def test_signed_data_is_not_held_at_zero():
    x = torch.ones(1, 1, 96, 96)
    x[..., :24] = -1
    x[..., 70] = -1
    y = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.0), 1, "reflect")(x)
    assert y[..., 40:].min() > 0
    assert fsr.upscale(y, 1, blur=1.0, method="l2")[..., 70].max() < -0.1


def test_a_kernel_that_sums_to_zero_sets_no_bounds():
    laplacian = torch.tensor([[0.0, -1, 0], [-1, 4, -1], [0, -1, 0]])
    with pytest.warns(UserWarning, match="kernel"):
        x = fsr.upscale(torch.rand(1, 1, 32, 32) - 0.5, 1, kernel=laplacian, method="gradient")
    assert x.isfinite().all()
