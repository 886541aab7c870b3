"""The U-Nets' native layers, against torch's own in float64."""

from copy import deepcopy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.flop_counter import FlopCounterMode

import fsr_torch as fsr
from fsr_torch.models.convolution import convolve
from fsr_torch.native import layers, library

built = pytest.mark.skipif(library.library() is None, reason="the native kernel is not built")

KINDS = {
    "3×3": lambda *channels: nn.Conv2d(*channels, 3, padding=1, bias=False),
    "1×1": lambda *channels: nn.Conv2d(*channels, 1, bias=False),
    "down": lambda *channels: nn.Conv2d(*channels, 2, 2, bias=False),
    "up": lambda *channels: nn.ConvTranspose2d(*channels, 2, 2, bias=False),
}
CHANNELS = st.sampled_from([1, 3, 8, 12, 16, 17, 24, 32, 40, 64])


@pytest.fixture(autouse=True)
def _no_grad():
    with torch.no_grad():
        yield


def runs_torch(call):
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], acc_events=True) as profile:
        call()
    return any(event.name == "aten::convolution" for event in profile.events())


@built
@pytest.mark.parametrize("build", [None, "generic"])
@pytest.mark.parametrize("kind", KINDS)
@given(
    batch=st.integers(1, 3),
    channels=st.tuples(CHANNELS, CHANNELS),
    size=st.tuples(st.integers(1, 27), st.integers(1, 27)),
    flags=st.tuples(*[st.booleans()] * 3),
)
def test_a_native_layer_is_torchs(monkeypatch, build, kind, batch, channels, size, flags):
    if build:
        monkeypatch.setenv("FSR_NATIVE", build)
    layer, (added, rectify, last) = KINDS[kind](*channels), flags
    x = torch.randn(batch, channels[0], *(n * (1 + (kind == "down")) for n in size))
    x = x.contiguous(memory_format=torch.channels_last) if last else x
    expected = deepcopy(layer).double()(x.double())
    plus = torch.randn(expected.shape) if added else None
    expected = (expected.relu() if rectify else expected) + (plus if added else 0)
    torch.testing.assert_close(convolve(layer, x, plus, rectify).double(), expected, atol=2e-5, rtol=0)


@built
@pytest.mark.parametrize("name", ["prior", "unrolled"])
def test_the_shipped_networks_run_no_torch_layer_and_keep_their_results(name, photo):
    model, op = fsr.pretrained(name), fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.4), 3)
    y = op(photo[..., :93, :66])
    assert not runs_torch(lambda: model(y, op))
    result = model(y, op)
    with torch.enable_grad():
        assert runs_torch(lambda: model(y, op))
    torch.testing.assert_close(result.double(), model.double()(y.double(), op), atol=2e-5, rtol=0)


@built
def test_a_native_layer_passes_nan_on():
    x = torch.rand(1, 8, 20, 20)
    x[0, 2, 9, 9] = torch.nan
    lost = convolve(KINDS["3×3"](8, 8), x, rectify=True).isnan()
    assert lost[..., 8:11, 8:11].all()
    assert not lost[..., :4, :].any()


@built
def test_native_layers_refuse_shapes_that_they_would_read_beyond():
    found, x = library.library(), torch.rand(1, 4, 4, 8)
    for call in (
        lambda: layers.three_by_three(found, torch.rand(8, 9, 3, 3), x, None, False),
        lambda: layers.three_by_three(found, torch.rand(8, 8, 3, 3), x, x[:, :2], False),
        lambda: layers.gathering(found, torch.rand(8, 9, 2, 2), x, None),
        lambda: layers.spreading(found, torch.rand(8, 8, 2, 2), x, x),
    ):
        with pytest.raises(ValueError, match="expected a tensor of shape"):
            call()


class Doubled(nn.Conv2d):
    def forward(self, x):
        return 2 * super().forward(x)


def changed(change):
    change(layer := KINDS["3×3"](4, 4))
    return layer


def pruned(layer):
    prune.random_unstructured(layer, "weight", 0.5)
    layer.weight_orig.mul_(2)  # only its hook brings `weight` up to date


USERS = {
    "hook": lambda: changed(lambda m: m.register_forward_hook(lambda _, __, out: 2 * out)),
    "pruned": lambda: changed(pruned),
    "patched": lambda: changed(lambda m: setattr(m, "forward", torch.sin)),
    "weight norm": lambda: changed(parametrizations.weight_norm),
    "subclass": lambda: Doubled(4, 4, 3, padding=1, bias=False),
    "bias": lambda: nn.Conv2d(4, 4, 3, padding=1),
    "reflect": lambda: nn.Conv2d(4, 4, 3, padding=1, padding_mode="reflect", bias=False),
    "dilated": lambda: nn.Conv2d(4, 4, 3, padding=1, dilation=2, bias=False),
    "grouped": lambda: nn.Conv2d(4, 4, 3, padding=1, groups=2, bias=False),
    "overlapping": lambda: nn.ConvTranspose2d(4, 4, 3, padding=1, bias=False),
    "other": nn.Tanh,
}


@pytest.mark.parametrize("kind", USERS)
def test_a_users_change_to_a_layer_takes_effect(kind):
    layer, x = USERS[kind](), torch.randn(1, 4, 8, 8)
    assert torch.equal(convolve(layer, x), layer(x))


def test_global_hooks_counters_and_autocast_see_the_layer():
    layer, x, seen = KINDS["3×3"](4, 4), torch.randn(1, 4, 8, 8), []
    with nn.modules.module.register_module_forward_hook(lambda module, *_: seen.append(module)):
        convolve(layer, x)
    assert seen == [layer]
    with FlopCounterMode(display=False) as counter:
        convolve(layer, x)
    assert counter.get_total_flops() == 2 * 64 * layer.weight.numel()
    with torch.autocast("cpu"):
        assert convolve(layer, x).dtype == torch.bfloat16


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_a_frozen_layer_passes_derivatives_on():
    layer, x = KINDS["3×3"](4, 4).requires_grad_(False), torch.randn(1, 4, 8, 8)
    with torch.enable_grad():
        assert convolve(layer, x, plus=x.clone().requires_grad_()).requires_grad
        assert convolve(layer, x.clone().requires_grad_()).requires_grad
    _, tangent = torch.func.jvp(lambda v: convolve(layer, v), (x,), (x,))
    torch.testing.assert_close(tangent, layer(x))
