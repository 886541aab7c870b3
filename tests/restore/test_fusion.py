"""`register` and `fuse`, on bursts that SciPy made."""

import gc

import numpy as np
import pytest
import torch

import fsr_torch as fsr
from benchmarks import bursts
from fsr_torch.core.matrices.sampling import Sampling, apply_stencil
from fsr_torch.core.matrices.warp import Warp
from fsr_torch.metrics import psnr
from fsr_torch.restore.frames import registration
from tests import dense
from tests.simulated.compare import assert_as_on_the_cpu

SHIFTS = bursts.random_shifts(7, 2)


def made(x, motion=None, crossing=False, margin=3):
    return bursts.burst(x, 7, 2, 0.7, 2 / 255, motion or bursts.shifted(SHIFTS, 2), margin, crossing)


def gain(y, truth, **options):
    options = {"blur": 0.7, "method": "prior", **options}
    return psnr(fsr.fuse(y, 2, **options), truth) - psnr(
        fsr.upscale(y[:, y.shape[1] // 2], 2, **options), truth
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sampling_its_adjoint_and_its_stencil(dtype):
    at, z, c = (
        3 + 12 * torch.rand(2, 5, 40, dtype=dtype),
        torch.rand(2, 19, 21, dtype=dtype),
        torch.rand(5, 40, dtype=dtype),
    )
    sampling, ramp = Sampling(at, (19, 21)), torch.arange(19)[:, None] + 2 * torch.arange(21, dtype=dtype)
    values, slopes = sampling.read_with_slopes(ramp[None])
    dense.assert_near(values, at[0] + 2 * at[1], 1e-6)
    dense.assert_near(slopes, torch.tensor([1, 2]).repeat_interleave(200), 1e-5)
    dense.assert_near((sampling.read(z) * c).sum(), (z * sampling.spread(c.expand(2, -1, -1))).sum(), 1e-5)
    dense.assert_near(
        apply_stencil(sampling.normal_stencil(c), z), sampling.spread(c * sampling.read(z)), 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("most", [2, 16])
def test_register(most, photo):
    shifts = bursts.random_shifts(7, most, 1)
    y, _ = made(photo, bursts.shifted(shifts, 2), margin=most)
    found = fsr.register(torch.cat([y, 900 * y.flip(1) + 5]))
    dense.assert_near(found - torch.tensor(np.stack([shifts, shifts[::-1]])), torch.zeros(()), 0.02)
    assert fsr.register(y, reference=0)[0, 0].tolist() == [0, 0]


def test_register_is_refined_against_aliasing(photo, monkeypatch):
    y = bursts.burst(photo[:, :1], 7, 4, 0.8, 0, bursts.shifted(SHIFTS, 4), 2)[0]

    def error():
        return (fsr.register(y)[0] - torch.tensor(SHIFTS)).square().mean().sqrt()

    refined = error()
    monkeypatch.setattr(registration, "_ROUNDS", 0)
    assert refined < 0.8 * error()


def test_register_a_facade(photo):
    at = torch.arange(192)
    windows = ((at[:, None] % 11 < 6) & (at % 9 < 5)) * 0.6 + 0.25 * photo[:, :1]
    shifts = bursts.random_shifts(7, 12, 2)
    dense.assert_near(
        fsr.register(made(windows, bursts.shifted(shifts, 2), margin=12)[0])[0] - torch.tensor(shifts),
        torch.zeros(()),
        0.02,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("motion", "crossing", "least"),
    [
        (None, False, 2),
        (bursts.turned(SHIFTS, 2, 1), False, 2),
        (bursts.with_parallax(SHIFTS, 2), False, 1),
        (bursts.trembling(SHIFTS, 2), False, 0),
        (bursts.layered(np.outer(np.arange(-3, 4), [0.1, 0.7]), 2), False, 0),
        (None, True, 0.3),
    ],
    ids=["shifts", "rotation", "parallax", "leaves", "twigs", "an object"],
)
def test_frames_help_whatever_moves(motion, crossing, least, photo):
    assert gain(*made(photo[:, :1, :140, :140], motion, crossing)) > least


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "tv"},
        {"method": "gradient"},
        {"method": "l2"},
        {"luma": True},
        {"tile": 32},
        {"blur": None},
    ],
    ids=str,
)
def test_the_options_of_upscale(options, photo):
    assert gain(*made(photo[..., :150, :170]), **options) > 0.8


@pytest.mark.slow
def test_a_pan_past_twigs_is_no_worse_than_one_frame(photo):
    pan = bursts.layered(np.outer(np.arange(-3, 4), [0.1, 0.7]), 4)
    y, truth = bursts.burst(photo, 7, 4, 1.5, 0, pan, 2)
    assert psnr(fsr.fuse(y, 4, blur=1.5), truth) > psnr(fsr.upscale(y[:, 3], 4, blur=1.5), truth)


def test_exposure_an_unrelated_frame_and_a_copy(photo):
    (y, truth), used = made(photo[..., :120, :120]), []
    y[:, 0], y[:, 1], y[:, 2], y[:, 6] = 0.7 * y[:, 0] + 0.05, photo[..., -54:, -54:], 1.2 * y[:, 2], y[:, 5]
    assert gain(y, truth) > 1.5
    fsr.fuse(y, 2, method="l2", report=used.extend)
    assert used == [0, 2, 3, 4, 5]


@pytest.mark.parametrize("shape", [(1, 1, 1, 30, 30), (2, 4, 3, 30, 30), (1, 3, 1, 2, 5)])
def test_one_frame_or_copies_give_the_single_result(shape, photo):
    y = photo[None, :, : shape[2], : shape[3], : shape[4]].expand(shape)
    torch.testing.assert_close(fsr.fuse(y, 2), fsr.upscale(y[:, 0], 2), atol=1e-4, rtol=0)


def test_blank_frames():
    y = 0.5 + 0.01 * torch.randn(1, 4, 1, 24, 24)
    assert fsr.register(y).isfinite().all()
    assert (fsr.fuse(y, 2) - 0.5).abs().max() < 0.05


@pytest.mark.slow
@torch.no_grad()
def test_on_the_simulated_accelerator(photo):
    y = made(photo[:, :1, 40:92, 40:92])[0][:, 3:5]
    assert_as_on_the_cpu(fsr.register, y, tolerance=5e-3)
    assert_as_on_the_cpu(lambda y: fsr.fuse(y, 2, method="l2", noise=0.02), y, tolerance=2e-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fsr.fuse(torch.ones(1, 3, 16, 16), 2), r"\(B, K, C, h, w\), got \(1, 3, 16, 16\)"),
        (lambda: fsr.fuse(torch.ones(1, 3, 1, 16, 16), 2.5), "whole number, got 2.5"),
        (lambda: fsr.fuse(torch.ones(1, 3, 1, 16, 16), 2, reference=3), "one of 3 frames, from 0; got 3"),
        (lambda: fsr.register(torch.ones(1, 3, 1, 5, 16)), "too small"),
        (lambda: fsr.register(torch.ones(1, 3, 1, 16, 16) / 0), "NaN or infinite"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_tile_leaves_nothing_for_the_garbage_collector():
    x = fsr.Resize(4)(torch.rand(1, 1, 256, 256))
    y = torch.stack([fsr.Resize(2)(x.roll(k, 3)) for k in range(3)], 1)
    gc.collect()
    gc.disable()
    try:
        fsr.fuse(y, 2)
        assert not [found for found in gc.get_objects() if type(found) is Warp]
    finally:
        gc.enable()
