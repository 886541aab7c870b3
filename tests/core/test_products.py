"""Both forms of the products and every Gram matrix, against the dense oracle and against each other."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pytest
import scipy.fft
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.fx.experimental.proxy_tensor import make_fx

import fsr_torch as fsr
from fsr_torch import native
from fsr_torch.core import eigen
from fsr_torch.core.backends import backend_for
from fsr_torch.native import library
from fsr_torch.operators.interface import interpolate, linearize
from tests import dense
from tests.strategies import blurs

LAYOUTS = [
    lambda v: v,
    lambda v: v.mT.contiguous().mT,
    lambda v: v.movedim(1, -1).contiguous().movedim(-1, 1),
    lambda v: torch.cat([v.new_zeros(1), v.flatten()])[1:].view(v.shape),
    lambda v: v[:1, :1, :1].expand(v.shape),
    lambda v: torch.complex(v, -v).conj().imag,
]
built = pytest.mark.skipif(library.library() is None, reason="the native kernel is not built")
paddings = pytest.mark.parametrize("padding", ["periodic", *dense.BLUR_PADDINGS])


@pytest.fixture(params=["default", "generic", "0"])
def _form(request, monkeypatch):
    if request.param != "default":
        monkeypatch.setenv("FSR_NATIVE", request.param)


@pytest.mark.usefixtures("_form")
@paddings
@settings(max_examples=25)
@given(data=st.data(), mu=st.sampled_from([1e-1, 1e-5, 1e-9]))
def test_float32_is_exact_for_tiny_mu(padding, data, mu):
    problem = data.draw(blurs(peaked=True) if padding == "periodic" else blurs(padding, False, peaked=True))
    op, a, x = problem.op(torch.float32), problem.matrix(), torch.rand(problem.shape)
    x, y = (data.draw(st.sampled_from(LAYOUTS))(v) for v in (x, torch.rand_like(op(x))))
    result = fsr.solve(y, x, op, mu)
    assert result.dtype == torch.float32
    dense.assert_near(result, dense.solve(y, x, a, mu), 1e-5)
    w = op.gram_inverse(y, mu, x.shape[2:])
    dense.assert_near(dense.product(a @ a.mT, w) + mu * w.flatten(2), y, 1e-5)


@built
@paddings
@settings(max_examples=60)
@given(seed=st.integers(0, 1 << 30))
def test_the_native_blur_is_the_portable_one(padding, seed):
    """Float64 takes the portable form. Sizes run from one sample to several vectors and bands."""
    draw = np.random.default_rng(seed)
    torch.manual_seed(seed)
    scale, taps = draw.integers(1, 7, 2), draw.integers(1, draw.choice([4, 12, 28]), 2)
    size = draw.integers(1, draw.choice([3, 20, 70]), 2) * scale
    size += (padding != "periodic") * draw.integers(0, scale) + (padding == "valid") * (taps - 1)
    planes = draw.integers(1, 4, 2)
    kernel = dense.rand(*np.where(draw.random(2) < 0.5, 1, planes), *taps)
    kernel = kernel * (torch.rand_like(kernel) < draw.choice([0.2, 1])) / taps.prod() * 2
    if draw.random() < 0.4:  # the first is separable, with zeros at the ends of its factors
        column, row = (dense.rand(n) * (torch.rand(n) < 0.8) / n for n in taps)
        kernel[0, 0] = torch.outer(column, row) * 2
    x = LAYOUTS[seed % len(LAYOUTS)](torch.rand(*planes, *size))
    options = scale.tolist(), padding.replace("periodic", "circular"), draw.integers(0, scale).tolist()

    def run(dtype):
        torch.manual_seed(seed)
        op = fsr.BlurDownsample(kernel.to(dtype).requires_grad_(), *options)
        y = op(x.to(dtype))
        w = torch.randn(y.shape).to(dtype)
        gradient = torch.autograd.grad(y, op.kernel, w)[0] / y.numel() ** 0.5
        return y, op.adjoint(w, x.shape[2:]), gradient, fsr.solve(w, x.to(dtype), op, 0.3)

    for ours, portable in zip(run(torch.float32), run(torch.float64), strict=True):
        assert ours.shape == portable.shape
        dense.assert_near(ours, portable, 1e-5)


@built
@given(st.integers(0, 1 << 30), st.sampled_from(["bicubic", "box", "lanczos"]), st.integers(2, 3))
def test_the_native_resampling_is_the_portable_one(seed, name, axes):
    draw = np.random.default_rng(seed)
    op = fsr.Resize((1 + 4 * draw.random(axes)).tolist(), name)
    x = LAYOUTS[seed % len(LAYOUTS)](
        torch.rand(2, 2, *draw.integers(1, draw.choice([4, 300 // axes**2]), axes))
    )
    y = torch.rand_like(op(x))
    for function in (
        lambda x, y: op(x),
        lambda x, y: interpolate(op, y),
        lambda x, y: fsr.solve(y, x, op, 0.1),
    ):
        dense.assert_near(function(x, y), function(x.double(), y.double()), 1e-5)


@built
@pytest.mark.parametrize(
    ("kernel", "multiplications"),
    [
        (torch.rand(15, 15), 225),
        (torch.outer(torch.rand(15), torch.rand(15)), 30),
        (torch.outer(torch.rand(15), torch.rand(15)) + 1e-5 * torch.eye(15), 225),
        (torch.eye(15) + 1e-12, 15),
        (torch.eye(15) + 1e-7, 225),
    ],
    ids=["dense", "separable", "nearly separable", "negligible taps", "small taps"],
)
def test_the_native_blur_saves_work_only_below_rounding(kernel, multiplications):
    op, x = fsr.BlurDownsample(kernel, 1), torch.rand(1, 1, 20, 20)
    linear = linearize(op, op(x), x)
    assert linear.matrix(x).products._taps.multiplications == multiplications
    dense.assert_near(op(x), op(x.double()), 2e-6)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_kernel_that_is_not_finite_shows_in_the_native_result(value):
    kernel = fsr.kernels.gaussian(9, 1.0)
    kernel[2, 3] = value
    assert not fsr.BlurDownsample(kernel, 2)(torch.rand(1, 1, 12, 12)).isfinite().any()


@built
@given(st.integers(0, 1 << 30))
def test_native_deblurring_is_the_portable_one(seed):
    draw = np.random.default_rng(seed)
    torch.manual_seed(seed)
    planes, size = draw.integers(1, 4, 2), draw.integers(1, draw.choice([8, 80]), 2)
    kernel = dense.rand(*np.where(draw.random(2) < 0.5, 1, planes), *draw.integers(5, 24, 2))
    inputs = dense.rand(*planes, *size), dense.rand(*planes, *size), 0.01 + dense.rand(*planes, 1, 1)

    def run(dtype):
        y, prior, mu = (tensor.to(dtype).requires_grad_() for tensor in inputs)
        x = fsr.solve(y, prior, fsr.BlurDownsample((kernel / kernel[0, 0].sum()).to(dtype), 1), mu)
        return x, *torch.autograd.grad(x.square().sum(), (y, prior))

    for ours, portable in zip(run(torch.float32), run(torch.float64), strict=True):
        dense.assert_near(ours, portable, 1e-5)


@pytest.mark.usefixtures("_form")
@given(st.integers(1, 70), st.sampled_from([1, 2, 17, 33, 64, 90, 257]))
def test_the_native_cosine_transform_is_scipys(height, width):
    x = torch.randn(2, 2, height, width)
    basis = backend_for(x).cosines((height, width), x)
    expected = torch.from_numpy(scipy.fft.dctn(x.double().numpy(), axes=(2, 3), norm="ortho")).mT
    dense.assert_near(basis.analyse(x), expected, 2e-6)
    dense.assert_near(basis.synthesise(expected.float()), x, 2e-6)


@pytest.mark.parametrize("padding", ["reflect", "replicate", "zeros", "circular"])
@pytest.mark.parametrize("scale", [1, 2, 3])
def test_strips_along_the_borders_cover_all_that_those_alter(padding, scale):
    """The pictures are large enough for strips, and their last pixel is a sample or just misses being one."""
    for taps, offset, extra in product(range(2, 7), {0, scale - 1}, {0, 1}):
        op = fsr.BlurDownsample(torch.rand(taps, taps) * 2 / taps**2, scale, padding, offset)
        x = torch.rand(1, 1, 80 * scale + extra, 75 * scale + extra)
        y = torch.rand_like(op(x))
        dense.assert_near(fsr.solve(y, x, op, 0.3), fsr.solve(y.double(), x.double(), op, 0.3), 1e-5)


@pytest.mark.parametrize("size", [(1, 1), (7, 11), (49, 26), (251, 3), (2, 257), (289, 120)])
def test_lengths_with_any_prime_factor(size):
    op, y = fsr.BlurDownsample(torch.rand(3, 4) / 6, 2), torch.rand(1, 2, *size)
    dense.assert_near(op.gram_inverse(y, 0.1), op.gram_inverse(y.double(), 0.1), 2e-6)


@pytest.mark.parametrize(
    ("shape", "scale", "kernel", "padding"),
    [
        ((1, 2, 1200, 1000), 4, fsr.kernels.gaussian(9, 2), "circular"),
        ((1, 1, 600, 1011), 3, fsr.kernels.motion(15, 14, 30), "circular"),
        ((1, 2, 1203, 999), 3, fsr.kernels.motion(15, 14, 30), "circular"),
        ((1, 1, 1024, 1280), 2, fsr.kernels.motion(25, 20, 60), "circular"),
        ((5, 20, 96, 128), 2, torch.eye(3) * torch.linspace(0.2, 0.4, 20).view(1, 20, 1, 1), "circular"),
        ((1, 1, 200, 210), 1, fsr.kernels.anisotropic(19, (6, 3), 30), "circular"),
        ((1, 2, 401, 333), 2, fsr.kernels.motion(15, 14, 30), "circular"),
        ((1, 2, 401, 333), 2, fsr.kernels.motion(15, 14, 30), "reflect"),
        ((1, 1, 300, 2200), 3, fsr.kernels.motion(25, 20, 60), "replicate"),
        ((1, 1, 260, 250), 1, fsr.kernels.anisotropic(19, (6, 3), 30), "constant"),
        ((1, 1, 1400, 700), 2, fsr.kernels.gaussian(5, 0.8), "reflect"),
    ],
)
def test_large_pictures_satisfy_the_normal_equations(shape, scale, kernel, padding):
    def blur(x):
        margin = kernel.shape[-1] // 2
        weight = kernel.flip(-2, -1).expand(1, shape[1], -1, -1).transpose(0, 1)
        padded = torch.nn.functional.pad(x, [margin] * 4, padding)
        return torch.nn.functional.conv2d(padded, weight, stride=scale, groups=shape[1])

    y, prior = blur(torch.rand(shape)), torch.rand(shape)
    op = fsr.BlurDownsample(kernel, scale, padding.replace("constant", "zeros"))
    x = fsr.solve(y, prior, op, 1e-2).requires_grad_()
    ((y - blur(x)).square().sum() + 1e-2 * (x - prior).square().sum()).backward()
    assert x.grad.abs().max() < (1e-5 if padding == "replicate" else 2e-6)  # a corner sums many taps


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-10)])
@pytest.mark.parametrize(
    "op",
    [
        fsr.Resize(2),
        fsr.Resize(2.37, "lanczos", "symmetric"),
        fsr.Resize(1.3, "gaussian"),
        fsr.Resize(1.003),
        fsr.Resize(1.6, "box"),
    ],
    ids=str,
)
def test_a_long_axis_is_inverted_in_windows_to_rounding(op, dtype, tolerance):
    x = dense.rand(1, 1, 1, 1100)
    y, a = op(torch.rand_like(x)), dense.module_matrix(op, (1, 1100))
    for mu in (1e-9, 1e-2):
        dense.assert_near(fsr.solve(y.to(dtype), x.to(dtype), op, mu), dense.solve(y, x, a, mu), tolerance)


def test_windows_are_short():
    _, vectors = eigen.resampling_basis("bicubic", "renormalize", 1e-7, 4000, 2000, 2000, 8000, 4000)
    assert vectors.shape[2:] == (16, 157, 157)


def test_a_nearly_separable_kernel_is_not_factorized():
    kernel = fsr.kernels.gaussian(9, 2)[None, None].double().numpy()
    assert eigen.factorize(kernel, 1e-7) is not None
    kernel[..., 0, 1] += 1e-5
    assert eigen.factorize(kernel, 1e-7) is None


@built
def test_the_switch_chooses_the_form(monkeypatch):
    op, x = fsr.BlurDownsample(torch.ones(3, 3), 2), torch.ones(1, 1, 4, 4)
    for setting, kind in (("1", "native"), ("0", "portable")):
        monkeypatch.setenv("FSR_NATIVE", setting)
        linear = linearize(op, op(x), x)
        assert ("native" in type(linear.matrix(x).products).__module__) == (kind == "native")
        assert native.describe().startswith(kind)
    monkeypatch.setenv("FSR_NATIVE", "off")
    with pytest.raises(ValueError, match=r"FSR_NATIVE must be.*got 'off'"):
        op(x)


@pytest.mark.filterwarnings("ignore")
def test_tracers_that_would_miss_native_work_get_the_portable_form():
    op, x, other = fsr.BlurDownsample(torch.rand(3, 3), 2), torch.rand(1, 1, 6, 8), torch.rand(1, 1, 6, 8)
    expected = op(other)
    torch.testing.assert_close(torch.jit.trace(op, x, check_trace=False)(other), expected)
    layer = partial(fsr.DataConsistency(op), expected)
    for pre_dispatch in (False, True):
        warm = layer(other)
        torch.testing.assert_close(make_fx(op, pre_dispatch=pre_dispatch)(x)(other), expected)
        torch.testing.assert_close(make_fx(lambda x: layer(x), pre_dispatch=pre_dispatch)(x)(other), warm)


@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_make_fx_is_told_what_can_record_conjugate_gradients(pre_dispatch):
    op, y = fsr.BlurDownsample(torch.rand(3, 3), 2, "reflect"), torch.rand(1, 1, 3, 4)
    with pytest.raises(NotImplementedError, match=r"torch\.export"):
        make_fx(lambda y: fsr.solve(y, None, op, 0.1), pre_dispatch=pre_dispatch)(y)


@pytest.mark.filterwarnings("ignore:::torch")
@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
@pytest.mark.parametrize(
    "function",
    [fsr.Resize(2), fsr.Gradient(), partial(fsr.DataConsistency(fsr.Resize(2)), torch.rand(1, 1, 2, 2))],
)
def test_a_vectorized_jacobian_names_the_transform_that_works(function, strategy):
    x = torch.rand(1, 1, 4, 4)
    with pytest.raises(NotImplementedError, match=r"torch\.func\.jacrev"):
        torch.autograd.functional.jacobian(function, x, vectorize=True, strategy=strategy)
    torch.testing.assert_close(
        torch.func.jacrev(function)(x), torch.autograd.functional.jacobian(function, x)
    )


class Solves(torch.utils.data.Dataset):
    op, y = fsr.BlurDownsample(fsr.kernels.motion(9, 8, 30), 2), torch.linspace(0, 9, 3 * 128**2).sin()

    def __len__(self):
        return 4

    def __getitem__(self, i):
        return fsr.solve(self.y.view(1, 3, 128, 128), None, self.op, 0.1**i)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore")
def test_threads_and_forked_workers_get_the_same_bits():
    solves, threads = Solves(), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        expected = [solves[i] for i in range(4)]
        with ThreadPoolExecutor(4) as pool:
            threaded = list(pool.map(solves.__getitem__, [0, 1, 2, 3] * 4))
        loader = torch.utils.data.DataLoader(
            solves, None, num_workers=2, multiprocessing_context="fork", timeout=60
        )
        forked = list(loader)
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close([*threaded, *forked], expected * 5, rtol=0, atol=0)
