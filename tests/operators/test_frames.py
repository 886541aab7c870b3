import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fsr_torch as fsr
from fsr_torch.deepinv import Physics
from fsr_torch.metrics import psnr
from tests import dense
from tests.closed_form.test_transformed import TRANSFORMS
from tests.simulated.compare import assert_as_on_the_cpu
from tests.stack.subjects import assert_same, needs_compiler

counts = pytest.mark.parametrize("count", [2, 4, 7])


def planes(y):
    return y.transpose(1, 2).flatten(2)


def random(count, padding="circular"):
    """A Aᵀ is well conditioned where it is not singular."""
    grid = torch.tensor([[0, 0], [0.5, 0.5], [0, 0.5], [0.5, 0]]).repeat(2, 1)[:count]
    kernel = dense.rand(count, 3, 2) / 20
    kernel[:, 1, 1] += 0.8
    return fsr.Frames(kernel, 2, grid + torch.randint(-1, 2, (count, 2)) + dense.rand(count, 2) / 10, padding)


@pytest.mark.parametrize("padding", dense.PADDINGS)
@settings(max_examples=10)
@given(st.integers(0, 1 << 16))
def test_whole_pixels_move_the_blur(padding, seed):
    torch.manual_seed(seed)
    x, kernel, pixels = dense.rand(2, 2, 13, 15), dense.rand(2, 3, 2, 4, 3), torch.randint(-4, 5, (2, 3, 2))
    op = fsr.Frames(kernel, (2, 4), pixels.double() / torch.tensor([2, 4]), padding)
    y, mode = op(x), {**dense._MODES, "valid": "edge"}[padding]
    for b, k, c in np.ndindex(2, 3, 2):
        wide = np.pad(x[b, c].numpy(), 9, mode)
        whole = dense.blur(wide, kernel[b, k, c].numpy(), (1, 1), "valid" if padding == "valid" else "zeros")
        i, j = 9 + pixels[b, k]
        dense.assert_near(y[b, k, c], torch.tensor(whole[i::2, j::4][: y.shape[3], : y.shape[4]]), 1e-12)
    w = torch.rand_like(y)
    dense.assert_near((y * w).sum(), (x * op.adjoint(w, (13, 15))).sum(), 1e-12)
    dense.assert_near(op(x.float()), y, 1e-6)


def test_fractions_agree_with_the_fourier_shift(photo):
    x, kernel, shifts = photo[:, :1].double(), fsr.kernels.gaussian(13, 1.5), dense.rand(5, 2) * 9 - 4
    y, spectrum = (
        fsr.Frames(kernel, 3, shifts)(x),
        np.fft.fft2(dense.blur(x[0, 0].numpy(), kernel.numpy(), (1, 1))),
    )
    for frame, shift in zip(y[0], shifts.numpy(), strict=True):
        dense.assert_near(
            frame,
            torch.tensor(np.fft.ifft2(scipy.ndimage.fourier_shift(spectrum, -3 * shift)).real[::3, ::3]),
            5e-4,  # the error of interpolating with eight taps
        )


@pytest.mark.slow
@counts
@pytest.mark.parametrize("name", [None, *TRANSFORMS])
@pytest.mark.parametrize("padding", dense.PADDINGS)
def test_the_solve_agrees_with_dense(padding, name, count):
    op, x, transform = random(count, padding), dense.rand(2, 2, 8, 10), name and TRANSFORMS[name](2)
    a, y = dense.module_matrix(op, (8, 10)), torch.rand_like(op(x))
    t, v = (
        (dense.module_matrix(transform, (8, 10)), torch.rand_like(transform(x)))
        if name
        else (torch.eye(80).double(), x)
    )
    epsilon, c = 1e-8 * (name in ("gradient", "open gradient", "filters")), torch.rand_like(y).round() * 2
    for confidence, root in ((None, torch.ones_like(y)), (c, c.sqrt())):
        expected = dense.solve_transformed(planes(root * y), v, planes(root)[..., None] * a, t, 1e-2, epsilon)
        dense.assert_near(fsr.solve(y, v, op, 1e-2, transform, confidence=confidence), expected, 1e-7)


@counts
@pytest.mark.parametrize("same", [False, True])
def test_circular_float32_is_exact_without_iterations(count, same):
    op, x = random(count).float(), torch.rand(2, 1, 8, 10)
    if same:
        op = fsr.Frames(op.kernel[0], 2, torch.zeros(count, 2))
    y, a = torch.rand_like(op(x)), dense.module_matrix(op, (8, 10))
    dense.assert_near(fsr.solve(y, x, op, 1e-7, max_iter=1), dense.solve(planes(y), x, a, 1e-7), 2e-5)
    w = op.gram_inverse(y, 0.1)
    dense.assert_near(op(op.adjoint(w)) + 0.1 * w, y, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("padding", ["circular", "reflect"])
def test_derivatives_reach_the_shifts(padding, count):
    def solve(y, mu, kernel, shifts):
        return fsr.solve(y, None, fsr.Frames(kernel, 2, shifts, padding), mu)

    shifts = 2 * dense.rand(2, count, 2) - 1
    shifts[0, 0] = 0  # where the interpolation changes its samples
    inputs = [
        v.requires_grad_()
        for v in (dense.rand(2, count, 1, 3, 4), dense.rand() + 0.2, dense.rand(2, 3), shifts)
    ]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True, atol=1e-4)


def test_the_default_prior_is_aligned():
    op = fsr.Frames(fsr.kernels.gaussian(5, 1), 3, torch.tensor([[0, 0], [0.4, -1.3], [1, 1]]), "valid")
    ramp = (torch.arange(52)[:, None] + 2.0 * torch.arange(52))[None, None]
    assert (fsr.solve(op(ramp), None, op, 1e9) - ramp)[..., 16:-16, 16:-16].abs().max() < 0.03


@torch.no_grad()
def test_more_frames_help_every_solver(photo):
    x, kernel = photo[..., :96, :96], fsr.kernels.gaussian(9, 1.1)
    one, many = fsr.BlurDownsample(kernel, 3), fsr.Frames(kernel, 3, torch.rand(9, 2) * 4 - 2)
    for restore in (
        lambda y, op: fsr.solve(y, None, op, fsr.estimate_mu(y, op, fsr.Gradient()), fsr.Gradient()),
        lambda y, op: fsr.admm(y, op, fsr.TotalVariation(1e-3), max_iter=10).x,
        lambda y, op: fsr.pretrained()(y, op, 0.008),
        lambda y, op: Physics(op, img_size=(3, 96, 96)).prox_l2(x.mean().item(), y, torch.tensor([100.0])),
    ):
        single, fused = (psnr(restore(op(x) + 0.008 * torch.randn_like(op(x)), op), x) for op in (one, many))
        assert fused > single + 1.5


def restore(y, kernel, shifts, padding="circular", transform=None):
    return fsr.solve(y, None, fsr.Frames(kernel, 2, shifts, padding), 0.05, transform)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.parametrize(
    ("padding", "transform"), [("circular", None), ("valid", None), ("circular", fsr.Gradient())], ids=str
)
def test_on_the_simulated_accelerator(count, padding, transform):
    arguments = torch.rand(2, count, 2, 5, 6), torch.rand(3, 3) / 4, torch.rand(2, count, 2)
    assert_as_on_the_cpu(restore, *arguments, padding, transform)


@pytest.mark.parametrize("how", ["vmap", pytest.param("compile", marks=[needs_compiler, pytest.mark.slow])])
def test_it_traces(how):
    inputs = y, kernel, shifts = [
        torch.rand(*s, requires_grad=True) for s in ((2, 3, 1, 5, 6), (3, 3), (2, 3, 2))
    ]
    if how == "vmap":
        x = torch.vmap(restore, (0, None, 0))(y[:, None], kernel, shifts)[:, 0]
    else:
        x = torch.compile(restore, fullgraph=True, backend="aot_eager")(*inputs)
    assert_same(*([v, *torch.autograd.grad(v.square().sum(), inputs)] for v in (x, restore(*inputs))))


K, S = torch.ones(3, 3), torch.zeros(4, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fsr.Frames(K, 2, S.T), r"\(K, 2\) or \(B, K, 2\), got \(2, 4\)"),
        (lambda: fsr.Frames(K.expand(3, 3, 3), 2, S), r"for 4 frames.*got \(3, 3, 3\)"),
        (lambda: fsr.solve(torch.ones(1, 3, 1, 4, 4), None, fsr.Frames(K, 2, S), 1), r"\(B, 4, C, h, w\)"),
        (lambda: fsr.Frames(K, 2, S.expand(3, 4, 2))(torch.ones(2, 1, 4, 4)), "do not fit"),
        (lambda: fsr.Frames(K, 2, S + 9, "zeros")(torch.ones(1, 1, 4, 4)), "in pixels of y"),
        (lambda: fsr.Frames(K, 2, S / 0)(torch.ones(1, 1, 4, 4)), "must be finite"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
