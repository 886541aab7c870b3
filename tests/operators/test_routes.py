"""Every route against the same dense oracle, whichever one the shape would choose."""

from functools import partial

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import fsr_torch as fsr
from fsr_torch.operators.routes import banded, grams, polyphase
from fsr_torch.operators.routes.bordered import Bordered
from fsr_torch.operators.routes.cg import CG
from fsr_torch.operators.routes.choice import choose, separable
from fsr_torch.operators.routes.chunked import Chunked
from fsr_torch.operators.routes.fourier import Fourier
from fsr_torch.operators.routes.packed import Packed
from fsr_torch.operators.routes.separable import factorize
from tests import dense
from tests.strategies import blurs


def packed(stencil, axes):
    assume(axes[-1].size % 2 == 0)
    return Packed(stencil, axes)


def factored(stencil, axes):
    return separable(stencil, axes, factorize(stencil))


ROUTES = {
    "fourier": (Fourier, {}),
    "packed": (packed, {}),
    "polyphase": (polyphase.Polyphase, {"axes": (2,)}),
    "separable": (factored, {"separable": (True,)}),
    "chunked": (lambda stencil, axes: Chunked(partial(Fourier, axes=axes), stencil, 2), {}),
    "bordered": (lambda stencil, axes: Bordered(axes, partial(Fourier, stencil)), {"divisible": False}),
    "chosen": (choose, {"divisible": False}),
}

LAYOUTS = [
    lambda v: v,
    lambda v: v.mT.contiguous().mT,
    lambda v: v.movedim(1, -1).contiguous().movedim(-1, 1),
    lambda v: torch.cat([v.new_zeros(1), v.flatten()])[1:].view(v.shape),
    lambda v: v[:1, :1, :1].expand(v.shape),
]


def build(make, problem, dtype):
    kernel = problem.kernel if problem.kernel.ndim > 3 else problem.kernel[None, None]
    return make(kernel.flip(tuple(range(2, kernel.ndim))).to(dtype), problem.op()._axes(problem.shape[2:]))


@pytest.fixture(params=[False, True], ids=["whole", "in pieces"])
def _pieces(request, monkeypatch):
    """Make small pictures take the paths that large ones do."""
    if request.param:
        monkeypatch.setattr(banded, "DENSE", 0)
        monkeypatch.setattr(banded, "CHUNK", 64)
        monkeypatch.setattr(grams, "SHORT", 0)
        monkeypatch.setattr(polyphase, "CHUNK", 1)


@pytest.mark.usefixtures("_pieces")
@pytest.mark.parametrize("name", ROUTES)
@given(data=st.data())
def test_float64_agrees_with_dense(name, data):
    make, options = ROUTES[name]
    problem = data.draw(blurs(**options))
    route, a, x = build(make, problem, torch.float64), problem.matrix(), dense.rand(*problem.shape)
    y = torch.rand_like(route.apply(x))
    x, y = (data.draw(st.sampled_from(LAYOUTS))(v) for v in (x, y))
    mu = 10 ** (-4 * dense.rand(*x.shape[:2], *[1] * (x.ndim - 2)))
    dense.assert_near(route.apply(x), dense.product(a, x), 1e-13)
    dense.assert_near(route.adjoint(y), dense.product(a.mT, y), 1e-13)
    dense.assert_near(route.gram(y, mu), dense.product(a @ a.mT, y) + (mu * y).flatten(2), 1e-13)
    result, w = route.solve(y, x, mu, CG(), True)
    dense.assert_near(result, dense.solve(y, x, a, mu), 1e-9)
    dense.assert_near(mu * w, y.flatten(2) - dense.product(a, result), 1e-9)


@pytest.mark.usefixtures("_pieces")
@pytest.mark.parametrize("name", ROUTES)
@given(data=st.data(), mu=st.sampled_from([1e-1, 1e-5, 1e-9]))
def test_float32_is_exact_for_tiny_mu(name, data, mu):
    make, options = ROUTES[name]
    problem = data.draw(blurs(peaked=True, **options))
    route, x = build(make, problem, torch.float32), torch.rand(problem.shape)
    y = torch.rand_like(route.apply(x))
    result, _ = route.solve(y, x, torch.full([1] * x.ndim, mu), CG(), False)
    assert result.dtype == torch.float32
    dense.assert_near(result, dense.solve(y, x, problem.matrix(), mu), 1e-5)


@pytest.mark.parametrize(
    ("shape", "scale", "kernel"),
    [
        ((1, 2, 1200, 1000), 4, fsr.kernels.gaussian(9, 2)),
        ((1, 1, 600, 1011), 3, fsr.kernels.motion(15, 14, 30)),
        ((1, 2, 1203, 999), 3, fsr.kernels.motion(15, 14, 30)),
        ((1, 1, 1024, 1280), 2, fsr.kernels.motion(25, 20, 60)),
        ((5, 20, 96, 128), 2, torch.eye(3).repeat(1, 20, 1, 1) * torch.linspace(0.2, 0.4, 20).view(20, 1, 1)),
    ],
)
def test_large_pictures_satisfy_the_normal_equations(shape, scale, kernel):
    def blur(x):
        margin = kernel.shape[-1] // 2
        weight = kernel.flip(-2, -1).expand(1, shape[1], -1, -1).transpose(0, 1)
        padded = torch.nn.functional.pad(x, [margin] * 4, "circular")
        return torch.nn.functional.conv2d(padded, weight, stride=scale, groups=shape[1])

    y, prior = blur(torch.rand(shape)), torch.rand(shape)
    x = fsr.solve(y, prior, fsr.BlurDownsample(kernel, scale), 1e-2).requires_grad_()
    ((y - blur(x)).square().sum() + 1e-2 * (x - prior).square().sum()).backward()
    assert x.grad.abs().max() < 2e-6


def test_a_nearly_separable_kernel_is_not_factorized():
    kernel = fsr.kernels.gaussian(9, 2)[None, None]
    assert factorize(kernel) is not None
    kernel[..., 0, 1] += 1e-5
    assert factorize(kernel) is None
