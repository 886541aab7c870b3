import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import func, nn

import fsr_torch as fsr
from fsr_torch.core.matrices.varying import VaryingKernels
from fsr_torch.metrics import psnr
from tests import dense
from tests.operators.random_operators import peaked
from tests.simulated.compare import assert_as_on_the_cpu
from tests.stack.subjects import needs_compiler

BELLS = torch.stack([fsr.kernels.gaussian(9, width) for width in (0.8, 2.0)])[None]


def dense_matrix(kernels, size, scale, padding):
    """SciPy's blur of each kernel, times torch's bilinear interpolation of that kernel's place."""
    count = kernels.shape[0] * kernels.shape[1]
    places = torch.eye(count, dtype=torch.float64).view(1, count, *kernels.shape[:2])
    blend = F.interpolate(places, size, mode="bilinear")[0].flatten(1)
    blurs = dense.blur_matrix(kernels.flatten(0, 1)[None], size, scale, padding)[0]
    return (blurs * blend[:, None]).sum(0)


def pairs(least, most):
    return st.tuples(st.integers(least, most), st.integers(least, most))


@pytest.mark.parametrize("padding", dense.PADDINGS)
@given(grid=pairs(1, 4), taps=pairs(1, 5), scale=pairs(1, 3), size=pairs(1, 13), single=st.booleans())
def test_the_products_and_the_solve_are_the_dense_ones(padding, grid, taps, scale, size, single):
    size = tuple(n + (k - 1) * (padding == "valid") for n, k in zip(size, taps, strict=True))
    dtype, tolerance = (torch.float32, 3e-5) if single else (torch.float64, 1e-10)
    kernels = peaked(*grid, *taps).to(dtype)
    op, a = fsr.VaryingBlur(kernels, scale, padding), dense_matrix(kernels, size, scale, padding)
    x = torch.rand(2, 2, *size, dtype=dtype)
    y = torch.rand_like(op(x))
    dense.assert_near(op(x), dense.product(a, x), tolerance)
    dense.assert_near(op.adjoint(y, size), dense.product(a.T, y), tolerance)
    dense.assert_near(fsr.solve(y, x, op, 0.01), dense.solve(y, x, a, 0.01), tolerance)


@pytest.mark.parametrize("planes", [(1, 1), (2, 1), (1, 3), (2, 3)])
def test_each_sample_and_channel_may_have_kernels_of_its_own(planes):
    kernels, x = peaked(*planes, 2, 3, 3, 4), dense.rand(2, 3, 40, 9)
    op, mu = fsr.VaryingBlur(kernels, (1, 2)), 0.01 + dense.rand(2, 3, 1, 1)
    a = torch.stack([dense_matrix(k, (40, 9), (1, 2), "reflect") for k in kernels.flatten(0, 1)])
    a, y = a.unflatten(0, planes), torch.rand_like(op(x))
    dense.assert_near(op(x), dense.product(a, x), 1e-10)
    dense.assert_near(fsr.solve(y, x, op, mu), dense.solve(y, x, a, mu), 1e-10)
    with pytest.raises(ValueError, match="does not fit pictures with batch and channels"):
        fsr.VaryingBlur(peaked(2, 2, 1, 1, 3, 3), 1)(x)


@pytest.mark.parametrize(("padding", "planes"), [("reflect", ()), ("circular", (2, 1)), ("zeros", (1, 2))])
def test_derivatives_reach_the_kernels(padding, planes):
    def solve(y, kernels):
        return fsr.solve(y, None, fsr.VaryingBlur(kernels, 2, padding), 0.1)

    inputs = [t.requires_grad_() for t in (dense.rand(2, 2, 3, 4), peaked(*planes, 2, 3, 3, 2))]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


def test_an_ensemble_of_kernels_and_their_gradients():
    def loss(kernels):
        return fsr.solve(y, None, fsr.VaryingBlur(kernels, 2), 0.1).square().mean()

    y, ensemble = dense.rand(2, 3, 4, 5), peaked(3, 2, 2, 3, 3)
    one_by_one = torch.stack([torch.autograd.grad(loss(k), k)[0] for k in ensemble.clone().requires_grad_()])
    dense.assert_near(func.vmap(func.grad(loss))(ensemble), one_by_one, 1e-10)


def test_the_local_inverses_save_steps(photo, monkeypatch):
    shakes = torch.stack([fsr.kernels.motion(15, 9 + i, 30 * i) for i in range(4)]).view(2, 2, 15, 15)
    y = fsr.VaryingBlur(shakes, 2)(photo)
    fsr.solve(y, photo.flip(3), fsr.VaryingBlur(shakes, 2), 1e-3, max_iter=65)  # or it warns
    monkeypatch.setattr(VaryingKernels, "gram_inverse", lambda *_: None)
    with pytest.warns(fsr.ConvergenceWarning):
        fsr.solve(y, photo.flip(3), fsr.VaryingBlur(shakes, 2), 1e-3, max_iter=90)


@torch.no_grad()
def test_admm_and_the_networks_gain_from_knowing_it(photo):
    x, op = photo[..., :96, :96], fsr.VaryingBlur(BELLS, 2)
    y, mean = op(x) + 0.005 * torch.randn(1, 3, 48, 48), fsr.BlurDownsample(BELLS.mean((0, 1)), 2, "reflect")
    for restore in (
        lambda op: fsr.solve(
            y, None, op, fsr.estimate_mu(y, op, fsr.Gradient("reflect")), fsr.Gradient("reflect")
        ),
        lambda op: fsr.admm(y, op, fsr.TotalVariation(3e-4), max_iter=20).x,
        lambda op: fsr.pretrained("unrolled")(y, op, 0.005),
    ):
        assert psnr(restore(op), x) > psnr(restore(mean), x) + 0.7


@pytest.mark.parametrize("tf32", [True], indirect=True)
@pytest.mark.usefixtures("tf32")
def test_on_the_simulated_accelerator():
    op = fsr.VaryingBlur(nn.Parameter(peaked(2, 3, 3, 3).float()), 2)
    assert_as_on_the_cpu(lambda y, op: fsr.solve(y, None, op, 0.01), torch.rand(2, 2, 6, 7), op)


@needs_compiler
@pytest.mark.slow
def test_it_compiles_to_one_graph():
    torch.compiler.reset()
    layer, y = fsr.DataConsistency(fsr.VaryingBlur(nn.Parameter(BELLS.clone()), 2)), torch.rand(1, 2, 8, 8)
    other = copy.deepcopy(layer)
    torch.compile(layer, fullgraph=True, backend="aot_eager")(y, None).square().sum().backward()
    other(y, None).square().sum().backward()
    torch.testing.assert_close(layer.op.kernels.grad, other.op.kernels.grad)
    assert list(layer.state_dict()) == ["op.kernels"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fsr.VaryingBlur(BELLS[0], 2), r"got \(2, 9, 9\); use kernels\[None\]"),
        (lambda: fsr.VaryingBlur(BELLS, 1.5), "scale must be a whole number"),
        (lambda: fsr.VaryingBlur(BELLS, 2, "mirror"), "padding must be one of"),
        (lambda: fsr.VaryingBlur(BELLS, 2)(torch.rand(1, 1, 4, 4, 4)), "serves images"),
        (lambda: fsr.VaryingBlur(BELLS, 2, "valid")(torch.rand(1, 1, 4, 4)), "too small"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
