import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from skimage.restoration import denoise_tv_chambolle
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.operators.examples import Average, Mixing

KERNEL = fsr.kernels.anisotropic(3, (1.5, 0.6), 30, dtype=torch.float64)
OPERATORS = {
    **{padding: fsr.BlurDownsample(KERNEL, 2, padding) for padding in dense.PADDINGS},
    "resize": fsr.Resize(1.5),
    "own": Average(),
}


def primal_dual(y, a, t, weight, group):
    """Chambolle and Pock's method on dense matrices. `group` consecutive blocks of T x share one norm."""
    step = 0.99 / torch.linalg.matrix_norm(t, 2)
    inverse = torch.linalg.inv(torch.eye(a.shape[1]) + 10 * step * a.T @ a)
    x, p = torch.zeros_like(a[0]), torch.zeros_like(t[:, 0])
    for _ in range(6000):
        x, old = inverse @ (x + 10 * step * (a.T @ y - t.T @ p)), x
        p = (p + step / 10 * t @ (2 * x - old)).view(group, -1)
        p = (p / (p.norm(dim=0) / weight).clamp_min(1)).flatten()
    return x, (y - a @ x).square().sum() / 2 + weight * (t @ x).view(group, -1).norm(dim=0).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "padding"),
    [*((name, None) for name in OPERATORS), ("circular", "valid"), ("resize", "circular")],
)
def test_total_variation_agrees_with_another_solver(name, padding):
    op = OPERATORS[name]
    y = torch.rand_like(op(op.adjoint(dense.rand(1, 1, 4, 4))))
    size = op.adjoint(y).shape[2:]
    t = dense.module_matrix(
        fsr.Gradient(padding or ("circular" if name == "circular" else "replicate")), size
    )
    a = dense.module_matrix(op, size)
    x, objective = primal_dual(y.flatten(), a, t, 0.01, 2)
    result = fsr.admm(y, op, fsr.TotalVariation(0.01, padding=padding), max_iter=2000, tol=1e-6)
    assert result.converged
    assert result.objective.item() == pytest.approx(objective.item(), rel=1e-4)
    dense.assert_near(dense.product(a, result.x), a @ x, 2e-4)  # x itself need not be unique


@pytest.mark.slow
@pytest.mark.parametrize("undecimated", [False, True])
@pytest.mark.parametrize("name", ["circular", "reflect", "own"])
def test_wavelets_agree_with_another_solver(name, undecimated):
    op, y = OPERATORS[name], dense.rand(1, 1, 4, 4)
    levels = 1 if undecimated else 2
    t = dense.module_matrix(fsr.Wavelet("haar", levels, undecimated), (8, 8)).view(-1, 8, 8, 64)
    if undecimated:
        t = t[:3] if name == "circular" else t[:3, :-1, :-1]
    else:
        t = torch.cat([t[0, 2:].flatten(0, 1), t[0, :2, 2:].flatten(0, 1)])
    _, objective = primal_dual(y.flatten(), dense.module_matrix(op, (8, 8)), t.reshape(-1, 64), 0.01, 1)
    result = fsr.admm(y, op, fsr.WaveletL1(0.01, "haar", levels, undecimated), max_iter=3000, tol=1e-6)
    assert result.objective.item() == pytest.approx(objective.item(), rel=2e-4)


class NonNegative(fsr.Regularizer):
    def prox(self, v, step):
        return v.relu()


def test_a_regularizer_of_ones_own_agrees_with_scipy():
    op, y = (
        fsr.BlurDownsample(KERNEL + F.pad(torch.ones(1, 1), [1] * 4), 1, "zeros"),
        dense.rand(1, 1, 5, 5) - 0.4,
    )
    expected, residual = scipy.optimize.nnls(dense.module_matrix(op, (5, 5)).numpy(), y.flatten().numpy())
    result = fsr.admm(y, op, NonNegative(), mu=1, tol=1e-9)
    dense.assert_near(result.x, torch.from_numpy(expected), 1e-7)
    assert result.objective.item() == pytest.approx(residual**2 / 2)


@pytest.mark.parametrize(
    "denoiser", [lambda x: x / 1.5, lambda x, level: x / (1 + level), lambda x, *, sigma=9: x / (1 + sigma)]
)
def test_plug_and_play_with_a_linear_denoiser_is_ridge_regression(denoiser):
    y, op = dense.rand(2, 1, 3, 3), OPERATORS["reflect"]
    x = fsr.admm(y, op, fsr.PlugAndPlay(denoiser, sigma=0.5), mu=0.2, tol=1e-9).x
    expected = dense.solve(y, torch.zeros_like(x), dense.module_matrix(op, (6, 6)), 0.2 * 0.5)
    dense.assert_near(x, expected, 1e-7)


def test_plug_and_play_chooses_a_good_penalty(photo):
    x, op = photo[:, :1], fsr.BlurDownsample(fsr.kernels.gaussian(7, 1.5), 2, "reflect")
    y = op(x) + 0.02 * torch.randn(1, 1, 96, 96)
    term = fsr.PlugAndPlay(
        lambda v, sigma: torch.from_numpy(denoise_tv_chambolle(v[0, 0].numpy(), sigma))[None, None]
    )
    default, *others = ((fsr.admm(y, op, term, mu, 15).x - x).norm() for mu in (None, 1e-3, 10))
    assert default < 0.9 * min(others)


@pytest.mark.parametrize("op", [OPERATORS["circular"], fsr.Resize(2), Mixing()])
def test_a_batch_with_a_weight_for_each_sample_equals_its_samples(op):
    y, weights = dense.rand(2, 2, 3, 4), torch.tensor([1e-3, 3e-2], dtype=torch.float64)
    both = fsr.admm(y, op, fsr.TotalVariation(weights), max_iter=8, tol=0)
    for i in range(2):
        one = fsr.admm(y[i : i + 1], op, fsr.TotalVariation(weights[i].item()), max_iter=8, tol=0)
        dense.assert_near(both.x[i], one.x, 1e-9)
        dense.assert_near(both.objective[i], one.objective, 1e-9)


def test_total_variation_of_a_volume():
    op, y = fsr.Resize((2, 1, 1)), dense.rand(1, 1, 2, 3, 3)
    t = dense.module_matrix(fsr.Gradient("replicate"), (4, 3, 3))
    _, objective = primal_dual(y.flatten(), dense.module_matrix(op, (4, 3, 3)), t, 0.02, 3)
    result = fsr.admm(y, op, fsr.TotalVariation(0.02), max_iter=2000, tol=1e-7)
    assert result.objective.item() == pytest.approx(objective.item(), rel=1e-4)


@pytest.mark.parametrize("padding", ["circular", "valid"])
@pytest.mark.parametrize("make", [fsr.TotalVariation, lambda weight: fsr.WaveletL1(weight, "db2", 1, True)])
def test_gradients_flow_through_the_iterations(make, padding):
    def run(y, weight, kernel):
        return fsr.admm(y, fsr.BlurDownsample(kernel, 2, padding), make(weight), max_iter=3, tol=0).x

    inputs = [t.clone().requires_grad_() for t in (dense.rand(2, 1, 2, 3), dense.rand(2) / 50, KERNEL)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_flat_picture_stays_flat_and_has_finite_gradients(level):
    y, regularizer = (
        torch.full((1, 1, 4, 4), level, requires_grad=True),
        fsr.TotalVariation(nn.Parameter(torch.tensor(1e-3))),
    )
    result = fsr.admm(y, fsr.Resize(2), regularizer)
    dense.assert_near(result.x, torch.full((1, 1, 8, 8), level), 1e-5)
    (result.x.sum() + result.objective.sum()).backward()
    assert y.grad.isfinite().all()
    assert regularizer.weight.grad.isfinite()


def test_the_callback_sees_every_iteration_and_can_stop():
    y, seen = torch.rand(3, 1, 4, 4), []
    result = fsr.admm(y, fsr.Resize(2), fsr.TotalVariation(0.01), max_iter=4, callback=seen.append)
    assert [state.iterations for state in seen] == [1, 2, 3, 4]
    assert (result.converged, result.objective.shape) == (False, (3,))
    stopped = fsr.admm(y, fsr.Resize(2), fsr.TotalVariation(0.01), callback=lambda r: r.iterations == 2)
    assert torch.equal(stopped.x, seen[1].x)


def test_the_start_sets_the_size():
    y = torch.rand(1, 1, 4, 4)
    assert fsr.admm(y, OPERATORS["reflect"], fsr.WaveletL1(0.01), start=torch.rand(1, 1, 7, 8)).x.shape[
        2:
    ] == (7, 8)


Y, OP = torch.rand(2, 1, 4, 4), fsr.Resize(2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: fsr.TotalVariation(0), ValueError, "weight must be positive"),
        (
            lambda: fsr.admm(Y, OP, fsr.TotalVariation(torch.ones(3))),
            ValueError,
            r"broadcast to \(2, 1, 1, 1\)",
        ),
        (lambda: fsr.admm(Y, OP, fsr.TotalVariation(1), mu=-1), ValueError, "mu must be positive"),
        (lambda: fsr.admm(Y, OP, fsr.TotalVariation(1), max_iter=0), ValueError, "at least 1"),
        (lambda: fsr.admm(Y, OP, torch.relu), TypeError, "fsr.PlugAndPlay"),
        (lambda: fsr.admm(Y, OP, fsr.PlugAndPlay(nn.AvgPool2d(2))), ValueError, "keep the shape"),
        (lambda: fsr.admm(Y, OP, fsr.TotalVariation(1), start=Y), ValueError, r"such as \(2, 1, 8, 8\)"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
