import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fsr_torch as fsr
from tests import dense
from tests.models.upscalers import plain
from tests.simulated.compare import assert_as_on_the_cpu
from tests.stack.subjects import needs_compiler

BELL = fsr.kernels.gaussian(7, 1.2)
OPERATORS = {
    "its own": fsr.Resize(2),
    "a fraction": fsr.Resize(1.5),
    "a larger scale": fsr.Resize(3),
    "two scales": fsr.Resize((1, 2)),
    "a blur": fsr.BlurDownsample(BELL, 2),
    "a real crop": fsr.BlurDownsample(BELL, 3, "valid"),
    "frames": fsr.Frames(BELL, 3, torch.tensor([[0.0, 0.0], [0.3, 0.4]])),
    "a mosaic": fsr.Mosaic("RGGB") @ fsr.BlurDownsample(BELL, 2),
}
operators = pytest.mark.parametrize("op", OPERATORS.values(), ids=OPERATORS)


class Tinted(nn.Module):
    """A fair upscaler with shifted tones."""

    def __init__(self, scale=2, tint=0.05):
        super().__init__()
        self.scale, self.tint = scale, tint

    def forward(self, y):
        return F.interpolate(y, scale_factor=self.scale, mode="bicubic") + self.tint


def error(x, truth):
    return (x - truth)[..., 6:-6, 6:-6].square().mean().sqrt()


@given(st.integers(1, 6), st.integers(1, 6), st.floats(1e-3, 3), st.sampled_from([0, 0.03]))
def test_it_minimises_the_documented_sum(height, width, mu, noise):
    network, op, y = plain(2, 1).double(), fsr.Resize(2), dense.rand(2, 1, height, width)
    gradient, size = fsr.Gradient("replicate"), (2 * height, 2 * width)
    a, t = dense.module_matrix(op, size), dense.module_matrix(gradient, size)
    expected = dense.solve_transformed(y, gradient(network(y)), a, t, mu + (noise / 0.03) ** 2)
    dense.assert_near(fsr.Consistent(network, mu)(y, op, noise), expected, 1e-5)


@operators
@torch.no_grad()
def test_it_takes_the_tones_from_y_under_any_operator(op, photo):
    x = photo[..., :48, :60]
    model, y = fsr.Consistent(Tinted()), op(x)
    result = model(y, op)
    assert result.shape == x.shape
    assert (model.predict(y, op) - x).mean() == pytest.approx(0.05, abs=0.005)
    assert (result - x)[..., 6:-6, 6:-6].mean().abs() < 0.002
    assert error(result, x) < 0.03
    assert (op(fsr.Consistent(Tinted(), mu=0)(y, op)) - y).abs().max() < 2e-3


@torch.no_grad()
def test_a_blur_is_undone_before_the_network_sees_it(photo):
    op, model = fsr.BlurDownsample(fsr.kernels.motion(11, 11, 30), 2), fsr.Consistent(Tinted(tint=0))
    y = op(photo)
    assert error(model.predict(y, op), photo) < 0.7 * error(model.network(y), photo)
    assert torch.allclose(model.predict(y, op, start=torch.ones_like(photo)), torch.ones(()))


@pytest.mark.parametrize(("own", "scale"), [(4, 2), (4, 3), (4, 2.5), (2, 3), (3, 5), (4, 1)])
@torch.no_grad()
def test_the_picture_stays_in_place_at_any_scale(own, scale):
    ramp = torch.linspace(0.2, 0.8, 60).expand(1, 3, 60, 60)
    op = fsr.Resize(scale)
    estimate = fsr.Consistent(Tinted(own, 0)).predict(op(ramp), op)
    assert (estimate - ramp)[..., 15:-15].mean().abs() < 0.1 * 0.01  # a tenth of a pixel


@torch.no_grad()
def test_by_default_an_edge_does_not_ring():
    x = F.pad(torch.full((1, 1, 32, 30), 0.8), (34, 0), value=0.2)
    op, sharp = fsr.Resize(4), x.roll(1, 3).index_fill(3, torch.tensor([0]), 0.2)
    network = nn.Identity()
    network.forward = lambda y: sharp  # a clean edge, one pixel off

    def overshoot(**options):
        result = fsr.Consistent(network, **options)(op(x), op)
        return max(result[..., 44:].max() - 0.8, 0.2 - result[..., :25].min())

    assert overshoot() < 0.3 * overshoot(mu=0)


@operators
def test_gradients_reach_the_network_and_nothing_else_is_held(op):
    model = fsr.Consistent(plain())
    model(op(torch.rand(1, 3, 24, 24)), op).square().sum().backward()
    assert list(model.state_dict()) == ["network.0.weight", "network.0.bias"]
    assert all(p.grad.abs().max() > 0 for p in model.parameters())


def test_gradcheck():
    model, op = fsr.Consistent(plain(2, 1)).double(), fsr.Resize(2)
    assert torch.autograd.gradcheck(lambda y: model(y, op), dense.rand(1, 1, 3, 4).requires_grad_())


@pytest.mark.parametrize(("own", "channels"), [(3, 1), (3, 5), (1, 3)])
def test_other_channels_are_grey_pictures(own, channels):
    network, y = plain(2, own), torch.rand(2, channels, 6, 7)
    expected = torch.stack([network(y[:, [c] * own]).mean(1) for c in range(channels)], 1)
    assert torch.allclose(fsr.Consistent(network).predict(y, fsr.Resize(2)), expected, atol=1e-6)


@torch.no_grad()
def test_missing_samples_and_volumes(photo):
    model, op, x = fsr.Consistent(Tinted()), fsr.Resize(2), photo[..., :48, :48]
    known = torch.rand(1, 1, 24, 24) > 0.1
    assert error(model(op(x).masked_fill(~known, torch.nan), op, confidence=known), x) < 0.03
    model, y = fsr.Consistent(nn.Upsample(scale_factor=2), mu=0), torch.rand(1, 1, 4, 5, 6)
    for op in (fsr.Resize(2), fsr.Resize(3)):
        assert torch.allclose(op(model(y, op)), y, atol=1e-3)


@pytest.mark.parametrize("scale", [2, 2.5])
def test_tiles_leave_no_seams(scale, photo):
    model = fsr.Consistent(Tinted(4))
    whole, tiled = (fsr.upscale(photo, scale, weights=model, tile=tile) for tile in (0, 96))
    assert 0 < (whole - tiled).abs().max() < 0.3 / 255


def test_it_fuses_frames(photo):
    y = torch.stack([fsr.Resize(2)(photo[..., k : k + 96, k : k + 96]) for k in range(3)], 1)
    model, truth = fsr.Consistent(Tinted()), photo[..., 1:97, 1:97]
    assert error(fsr.fuse(y, 2, weights=model), truth) < error(fsr.upscale(y[:, 1], 2, weights=model), truth)


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize("name", ["its own", "a fraction", "a blur"])
def test_on_the_accelerator(name):
    assert_as_on_the_cpu(
        lambda y, model, op: model(y, op, 0.01),
        torch.rand(2, 3, 6, 8),
        fsr.Consistent(plain()),
        OPERATORS[name],
        tolerance=1e-3,
    )


def test_half_precision():
    model, y, op = fsr.Consistent(plain()), torch.rand(1, 3, 8, 8), fsr.Resize(2)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = model(y, op)
    halved = copy.deepcopy(model).bfloat16()(y.bfloat16(), op)
    assert (mixed.dtype, halved.dtype) == (torch.float32, torch.bfloat16)
    assert max((x - model(y, op)).abs().max() for x in (mixed, halved)) < 0.03


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("name", ["its own", "a blur"])
def test_it_compiles_to_one_graph(name):
    model, y, op = fsr.Consistent(plain()), torch.rand(1, 3, 8, 8), OPERATORS[name]
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    assert torch.allclose(compiled(y, op), model(y, op), atol=1e-4)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (nn.AvgPool2d(2), r"turned shape \(1, 3, 8, 8\) into \(1, 3, 4, 4\)"),
        (nn.Upsample(scale_factor=1.5), "one whole scale"),
        (nn.Conv2d(3, 4, 1), "same batch and channels"),
    ],
)
def test_a_network_that_does_not_enlarge(network, message):
    with pytest.raises(ValueError, match=message):
        fsr.Consistent(network)(torch.rand(1, 3, 8, 8), fsr.Resize(2))
