"""`@`, `Stack`, `Mosaic` and `MixChannels`. Their solves are in closed_form/test_any_operator.py."""

import copy
import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fsr_torch as fsr
from fsr_torch.core.matrices import blocks
from fsr_torch.metrics import psnr
from tests import dense
from tests.operators.examples import Masking, Unknown
from tests.operators.random_operators import expected, operators, peaked, whitening

X_TRANS = "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"
BELL = fsr.kernels.gaussian(7, 1.0)
BAYER = fsr.Mosaic("RGGB")


@pytest.mark.parametrize(
    ("pattern", "tile"),
    [
        ("GRBG", [[1, 0], [2, 1]]),
        (["rgb"], [[0, 1, 2]]),
        ([[0, 3], [2, 1]], [[0, 3], [2, 1]]),
        (X_TRANS, np.array(["RGB".index(letter) for letter in X_TRANS]).reshape(6, 6)),
    ],
)
def test_a_mosaic_keeps_each_pixels_channel(pattern, tile):
    x, tile = dense.rand(2, np.max(tile) + 1, 7, 8), np.array(tile)
    y = fsr.Mosaic(pattern)(x)
    for i, j in np.ndindex(7, 8):
        assert torch.equal(y[:, 0, i, j], x[:, tile[i % len(tile), j % tile.shape[1]], i, j])


@pytest.mark.parametrize("shape", [(2, 3, 4, 5), (2, 3, 2, 4, 5)])
def test_channels_are_mixed_by_each_samples_matrix(shape):
    x, matrix = dense.rand(*shape), dense.rand(2, 4, 3)
    dense.assert_near(fsr.MixChannels(matrix)(x), torch.einsum("boi,bi...->bo...", matrix, x), 1e-14)


def test_the_right_factor_acts_first_and_frames_keep_their_axis():
    x, frames = torch.rand(2, 3, 8, 8), fsr.Frames(BELL, 2, torch.rand(5, 2))
    y = (BAYER @ frames)(x)
    assert y.shape == (2, 5, 1, 4, 4)
    assert torch.equal(y[:, 3], BAYER(frames(x)[:, 3]))
    mosaics, plain = (fsr.Stack(BAYER, fsr.Resize(1)) @ frames)(x)
    torch.testing.assert_close((mosaics, plain), (y, frames(x)))


@given(st.booleans().flatmap(operators))
@torch.no_grad()
def test_the_adjoint_and_the_gram_inverse_are_the_dense_ones(problem):
    op, shape = problem
    a, r = dense.whole_matrix(op, shape), dense.each(torch.rand_like, op(dense.rand(*shape)))
    dense.assert_near(op.adjoint(r, size=shape[2:]), a.mT @ dense.flat(r)[..., None], 1e-12)
    w = op.gram_inverse(r, 0.1, size=shape[2:])
    assert dense.each(torch.Tensor.size, w) == dense.each(torch.Tensor.size, r)
    gram = a @ a.mT + 0.1 * torch.eye(a.shape[1], dtype=a.dtype)
    dense.assert_near(dense.flat(w), torch.linalg.solve(gram, dense.flat(r)), 1e-7)


@pytest.mark.parametrize(
    "op", [fsr.MixChannels(dense.rand(2, 3)), Unknown(fsr.MixChannels(dense.rand(2, 3)))]
)
def test_the_gram_inverse_takes_a_mu_for_each_channel_of_y(op):
    r, mu = dense.rand(1, 2, 2, 3), torch.tensor([0.1, 2.0], dtype=torch.float64).view(2, 1, 1)
    w = op.gram_inverse(r, mu)
    dense.assert_near(op(op.adjoint(w)) + mu * w, r, 1e-10)


@pytest.mark.parametrize("transform", [None, fsr.Gradient()], ids=str)
def test_volumes(transform):
    blur, shape = fsr.BlurDownsample(dense.rand(2, 3, 2), (1, 2, 2)), (1, 2, 3, 4, 4)
    op, x = fsr.Stack(fsr.MixChannels(dense.rand(1, 2)) @ blur, blur), dense.rand(*shape)
    y, v = dense.each(torch.rand_like, op(x)), x if transform is None else transform(x)
    dense.assert_near(
        fsr.solve(y, v, op, 0.01, transform, max_iter=1), expected(y, v, op, 0.01, transform, shape), 1e-7
    )


@pytest.mark.parametrize("transform", [None, fsr.Gradient()], ids=str)
@pytest.mark.parametrize("frames", [0, 3, 14])
def test_float32_and_its_gradients_are_exact_for_a_tiny_mu(frames, transform):
    blur = (
        fsr.Frames(peaked(3, 3), 2, dense.rand(frames, 2) * 2)
        if frames
        else fsr.BlurDownsample(peaked(3, 3), 2)
    )
    op, x = (BAYER @ blur).float(), torch.rand(1, 3, 64, 48)
    inputs, weights = (op(x), x / 2 if transform is None else transform(x / 2)), torch.rand_like(x)

    def run(dtype):
        y, v = (tensor.to(dtype, copy=True).requires_grad_() for tensor in inputs)
        found = fsr.solve(y, v, copy.deepcopy(op).to(dtype), 1e-8, transform, max_iter=1)
        return found, *torch.autograd.grad((found * weights).sum(), (y, v))

    for single, double in zip(run(torch.float32), run(torch.float64), strict=True):
        dense.assert_near(single, double, 1e-3 if frames else 2e-5)  # some frames nearly coincide


def test_what_neither_the_data_nor_the_transform_sees_stays_zero():
    grey, x = fsr.MixChannels(torch.ones(1, 3)), torch.rand(1, 3, 8, 8)
    found = fsr.solve(fsr.Resize(2)(grey(x)), grey(x), fsr.Resize(2, padding="circular") @ grey, 0.1, grey)
    dense.assert_near(found, found.mean(1, keepdim=True).expand_as(x), 1e-5)


@pytest.mark.parametrize("prior", ["plain", "gradient", "covariance"])
@pytest.mark.parametrize("per_channel", [False, True])
def test_many_bands_need_no_blocks(prior, per_channel, monkeypatch):
    monkeypatch.setattr(blocks, "MOST_ENTRIES", 0)
    shape, weights = (2, 7, 6, 4), whitening(7)
    op = fsr.Stack(fsr.BlurDownsample(peaked(3, 3), 2), fsr.MixChannels(dense.rand(2, 7)))
    written_out = fsr.Periodic(lambda x: fsr.Gradient()(weights(x)), 1, 7)
    transforms = {
        "plain": [None],
        "gradient": [fsr.Gradient()],
        "covariance": [fsr.Gradient() @ weights, written_out],
    }
    mu = 0.01 + dense.rand(7 if per_channel else 1, 1, 1) / 10
    for transform in transforms[prior]:
        x = dense.rand(*shape)
        y, v = dense.each(torch.rand_like, op(x)), x if transform is None else transform(x)
        found = fsr.solve(y, v, op, mu, transform, max_iter=1)
        dense.assert_near(found, expected(y, v, op, mu, transform, shape), 1e-6)


def test_blocks_that_are_too_large_give_way_to_iterations(monkeypatch):
    op, prior = BAYER @ fsr.BlurDownsample(peaked(3, 3), 2), dense.rand(1, 3, 8, 8)
    y = torch.rand_like(op(prior))
    monkeypatch.setattr(blocks, "MOST_ENTRIES", 0)
    with pytest.warns(fsr.ConvergenceWarning):
        fsr.solve(y, prior, op, 1e-3, max_iter=1)
    dense.assert_near(fsr.solve(y, prior, op, 1e-3), expected(y, prior, op, 1e-3, None, prior.shape), 1e-9)


WIDE = fsr.kernels.gaussian(11, 2.0)


@pytest.mark.parametrize(
    ("op", "transform", "most"),
    [
        (BAYER @ fsr.BlurDownsample(WIDE, 1, "valid"), None, 40),
        (BAYER, fsr.Gradient("replicate"), 14),
        (BAYER @ fsr.Resize(2), fsr.Gradient("replicate"), 25),
        (fsr.Resize(2) @ fsr.BlurDownsample(WIDE, 1, "reflect"), fsr.Gradient("replicate"), 35),
        (fsr.BlurDownsample(WIDE, 1) @ Unknown(fsr.MixChannels(2 * torch.eye(3).flip(0))), None, 3),
        (fsr.BlurDownsample(WIDE, 1) @ Unknown(fsr.MixChannels(torch.eye(2, 3))), None, 3),
        (Masking(torch.arange(96.0) % 32 < 24) @ fsr.BlurDownsample(WIDE, 1), None, 60),
    ],
    ids=["valid", "open gradient", "resize", "blurs", "own inner", "own and smaller", "mask"],
)
def test_the_parts_precondition_what_is_not_periodic(op, transform, most, photo):
    """With its structure hidden, the same operator needs more."""
    x = photo[..., :96, :96]
    y, prior = op(x + 0.02 * torch.randn_like(x)), x / 2 if transform is None else None
    found = fsr.solve(y, prior, op, 1e-3, transform, max_iter=most)  # or it warns
    assert (op(found) - y).abs().mean() < 0.01
    with pytest.warns(fsr.ConvergenceWarning):
        fsr.solve(y, prior, Unknown(op), 1e-3, transform, max_iter=most)


@torch.no_grad()
def test_without_a_prior_a_mosaic_starts_from_colours_with_common_edges(photo):
    y = BAYER(photo)
    alone = psnr(fsr.solve(y, None, BAYER, 1e-5, fsr.Gradient()), photo)
    assert psnr(fsr.solve(y, None, BAYER, 1e-5), photo) > alone + 3
    assert psnr(fsr.solve(y[..., 2:, :-1], None, BAYER, 1e-5), photo[..., 2:, :-1]) > alone + 3


def test_and_a_chain_of_blurs_from_its_interpolation():
    op = fsr.Resize(2) @ fsr.Frames(BELL, 2, torch.rand(3, 2), "replicate")
    ramp = (torch.arange(96)[:, None] + 2.0 * torch.arange(96))[None, None]
    assert (fsr.solve(op(ramp), None, op, 1e9) - ramp)[..., 24:-24, 24:-24].abs().max() < 0.05


def test_edits_of_any_part_are_seen():
    blur, mix = fsr.BlurDownsample(peaked(3, 3), 2), fsr.MixChannels(dense.rand(2, 3))
    op, transform, x = fsr.Stack(BAYER @ blur, mix), whitening(3), dense.rand(1, 3, 4, 4)
    y = dense.each(torch.rand_like, op(x))
    for tensor in (blur.kernel, mix.matrix, transform.matrix, x):
        dense.assert_near(
            fsr.solve(y, x, op, 0.1, transform), expected(y, x, op, 0.1, transform, x.shape), 1e-7
        )
        tensor.data.mul_(0.5)


def test_what_is_stored():
    conv = nn.Conv2d(3, 2, 1, bias=False)
    op = fsr.Stack(BAYER @ fsr.BlurDownsample(BELL, 2), fsr.Periodic(conv, 1, 3))
    layer = fsr.DataConsistency(op, transform=fsr.Gradient() @ fsr.MixChannels(torch.eye(3)))
    keys = ["op.operators.0.inner.kernel", "op.operators.1.function.weight", "transform.op.matrix"]
    assert list(layer.state_dict()) == keys
    y, file = op(torch.rand(1, 3, 8, 8)), io.BytesIO()
    x = layer(y, None)
    torch.save(layer, file)
    assert len(file.getvalue()) < 10_000
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(y, None), x)


TWO = fsr.Stack(fsr.Resize(2), fsr.MixChannels(torch.ones(1, 3)))
FRAMES = fsr.Frames(BELL, 2, torch.zeros(2, 2))
X = torch.ones(1, 3, 4, 8)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fsr.Mosaic("RGB"), ValueError, "square tile.*got 'RGB'"),
        (lambda: fsr.Mosaic("RGGW"), ValueError, "got 'RGGW'"),
        (lambda: fsr.Mosaic([[0, 1], [2]]), ValueError, "rows of one length"),
        (lambda: fsr.Mosaic(""), ValueError, "got ''"),
        (lambda: BAYER(X[:, :2]), ValueError, r"3 channels into 1, but x has shape \(1, 2, 4, 8\)"),
        (
            lambda: fsr.solve(X, None, BAYER, 1),
            ValueError,
            r"y has shape \(1, 3, 4, 8\); expected \(B, 1, H, W\)",
        ),
        (lambda: fsr.MixChannels(torch.ones(3)), ValueError, r"got \(3,\); for one output"),
        (lambda: fsr.MixChannels(torch.ones(2, 1, 3))(X), ValueError, "does not fit a batch of 1"),
        (lambda: fsr.Stack([BAYER]), TypeError, r"got \(list\); write Stack\(a, b\)"),
        (lambda: BAYER @ TWO, TypeError, r"write Stack\(op @ a, op @ b\)"),
        (lambda: FRAMES @ FRAMES, TypeError, "only one factor may make frames"),
        (lambda: BAYER @ X, TypeError, "unsupported operand"),
        (lambda: fsr.solve(X, None, TWO, 1), TypeError, "tuple of 2 observations.*got Tensor"),
        (
            lambda: fsr.solve((X.mT[..., ::2, ::2], X[:, :1]), None, TWO, 1),
            ValueError,
            "do not degrade to y's",
        ),
        (lambda: fsr.solve(TWO(X), X, TWO, 1, confidence=[X]), ValueError, "1 confidences for 2"),
        (
            lambda: fsr.solve(BAYER(X), X, BAYER, torch.ones(2, 1, 1)),
            ValueError,
            r"broadcast to \(1, 3, 1, 1\)",
        ),
        (
            lambda: fsr.solve(X, None, fsr.Resize(1), 1, fsr.Gradient() @ FRAMES),
            ValueError,
            "needs one picture",
        ),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("mu", [1e-2, 1e3, 1e5, 1e6])
@pytest.mark.parametrize("strength", [0.03, 30])
@pytest.mark.parametrize("has_coarse", [True, False])
def test_a_fusion_under_mixed_bands_is_exact_for_any_mu(mu, strength, has_coarse):
    sharp = fsr.MixChannels(dense.rand(2 if has_coarse else 6, 6))
    op = fsr.Stack(fsr.BlurDownsample(dense.rand(3, 3) / 4, 2), sharp) if has_coarse else sharp
    transform = fsr.Gradient() @ fsr.MixChannels(strength * (torch.eye(6) + dense.rand(6, 6)))
    x = dense.rand(1, 6, 6, 8)
    y, (a, t) = op(x), (dense.whole_matrix(f, x.shape) for f in (op, transform))
    v, ridge = torch.zeros_like(t[..., 0]), torch.full_like(dense.flat(x), 1e-8 * mu)
    exact = dense.minimiser(dense.flat(y), a, torch.ones_like(dense.flat(y)), v, t, v + mu, ridge)
    dense.assert_near(fsr.solve(y, None, op, mu, transform), exact, 1e-8)
    found = fsr.solve(dense.each(torch.Tensor.float, y), None, op.float(), mu, transform.float())
    dense.assert_near(found, exact, 2e-5)


@pytest.mark.parametrize("transform", [None, fsr.Gradient()])
@pytest.mark.parametrize(
    "make",
    [
        lambda k: fsr.Mosaic("RGGB") @ fsr.BlurDownsample(k, 1),
        lambda k: fsr.Mosaic("RGGB") @ fsr.BlurDownsample(k, 1, "reflect"),
        lambda k: fsr.Stack(fsr.BlurDownsample(k, 2), fsr.MixChannels(torch.ones(1, 3))),
        lambda k: fsr.Stack(fsr.Resize(2, padding="circular"), fsr.MixChannels(k[:, 0])),
        lambda k: fsr.Frames(k[:, :, None], 2, torch.linspace(0, 1, 10).view(5, 2)),
    ],
    ids=["mosaic", "mosaic with borders", "sensors", "mix", "frames"],
)
def test_a_nan_in_one_samples_kernel_spoils_that_sample_alone(make, transform):
    kernels, x = torch.rand(2, 1, 3, 3) / 4, torch.rand(2, 3, 8, 8)
    y = make(kernels)(x)
    sound = fsr.solve(y, None, make(kernels), 0.1, transform)
    kernels[1, 0, 0, 0] = torch.nan
    found = fsr.solve(y, None, make(kernels), 0.1, transform)
    torch.testing.assert_close(found[0], sound[0], atol=1e-4, rtol=0)
    assert found[1].isnan().any()
