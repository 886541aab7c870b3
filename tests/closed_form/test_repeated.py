"""A call like an earlier one takes a shorter way. It must notice every change, and keep every check."""

import gc
import sys
import weakref

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import fsr_torch as fsr
from tests import dense
from tests.accelerator import DEVICE, Accelerator

pytestmark = pytest.mark.usefixtures("_form")


@pytest.fixture(params=["1", "0"], ids=["native", "portable"])
def _form(request, monkeypatch):
    monkeypatch.setenv("FSR_NATIVE", request.param)


def warmed(kernel=None):
    op = fsr.BlurDownsample(torch.rand(3, 3) / 4 if kernel is None else kernel, 2)
    call = {"y": torch.rand(2, 3, 4, 4), "prior": torch.rand(2, 3, 8, 8), "op": op, "mu": 0.1}
    with torch.no_grad():
        for _ in range(3):
            fsr.solve(**call)
    return call


def exact(y, prior, op, mu):
    fresh = fsr.BlurDownsample(op.kernel.detach().double(), op.scale, op.padding, op.offset)
    return dense.solve(y, prior, dense.module_matrix(fresh, prior.shape[2:]), mu)


CHANGES = {
    "nothing": lambda call: None,
    "mu": lambda call: call.update(mu=0.3),
    "y": lambda call: call["y"].mul_(2),
    "layout": lambda call: call.update(prior=call["prior"].mT, y=call["y"].mT),
    "negated view": lambda call: call.update(y=torch._neg_view(call["y"])),
    "dtype": lambda call: call.update(y=call["y"].double()),
    "batch": lambda call: call.update(y=call["y"][:1], prior=call["prior"][:1]),
    "edited kernel": lambda call: call["op"].kernel.data.mul_(0.5),
    "transposed kernel": lambda call: call["op"].kernel.t_(),
    "other memory": lambda call: setattr(call["op"].kernel, "data", torch.rand(3, 3) / 4),
    "new kernel": lambda call: setattr(call["op"], "kernel", torch.rand(3, 3) / 4),
    "parameter": lambda call: setattr(call["op"], "kernel", nn.Parameter(torch.rand(3, 3) / 4)),
    "padding": lambda call: setattr(call["op"], "padding", "zeros"),
    "offset": lambda call: setattr(call["op"], "offset", 1),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_is_noticed(change):
    call = warmed()
    change(call)
    for _ in range(3):
        dense.assert_near(fsr.solve(**call), exact(**call), 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mu": -0.1}, "mu must be positive"),
        ({"mu": float("nan")}, "mu must be positive"),
        ({"mu": True}, "mu must be a number"),
        ({"mu": torch.ones(5)}, "mu must broadcast"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1.0}, "tol"),
        ({"y": torch.zeros(2, 3, 4, 5)}, "do not degrade"),
        ({"y": torch.zeros(2, 3, 4, 4, dtype=torch.int32)}, "floating-point"),
        ({"prior": torch.zeros(2, 3, 8, 8, device="meta")}, "one device"),
    ],
)
def test_the_checks_are_kept(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fsr.solve(**warmed() | change)


@pytest.mark.parametrize("name", ["y", "prior", "kernel"])
def test_derivatives_after_calls_without_any(name):
    def derivative(call):
        tensor = (call["op"].kernel if name == "kernel" else call[name]).requires_grad_()
        return torch.autograd.grad(fsr.solve(**call).square().sum(), tensor)[0]

    call = warmed()
    fresh = call | {"op": fsr.BlurDownsample(call["op"].kernel.clone(), 2)}
    torch.testing.assert_close(derivative(call), derivative(fresh))


@pytest.mark.filterwarnings("ignore:::torch")
def test_forward_mode_after_plain_calls():
    call, move = warmed(), torch.rand(2, 3, 8, 8)
    with forward_ad.dual_level():
        x = fsr.solve(**call | {"prior": forward_ad.make_dual(call["prior"], move)})
        tangent = forward_ad.unpack_dual(x).tangent
    dense.assert_near(tangent, exact(0 * call["y"], move, call["op"], 0.1), 1e-5)


def test_on_the_accelerator_an_edit_is_noticed_without_a_wait():
    call = warmed()
    with Accelerator() as accelerator:
        op = fsr.BlurDownsample(call["op"].kernel.to(DEVICE), 2)
        there = call | {"y": call["y"].to(DEVICE), "prior": call["prior"].to(DEVICE), "op": op}
        fsr.solve(**there)
        accelerator.reset()
        before = fsr.solve(**there)
        op.kernel.mul_(0.5)
        after = fsr.solve(**there)
        assert accelerator.synchronisations == 0
        before, after = before.cpu(), after.cpu()
    dense.assert_near(before, exact(**call), 1e-5)
    call["op"].kernel.mul_(0.5)
    dense.assert_near(after, exact(**call), 1e-5)


def test_a_warm_layer_takes_fewer_than_60_python_calls():
    call, events = warmed(), []
    layer = fsr.DataConsistency(call["op"], call["mu"])
    sys.setprofile(lambda frame, event, argument: events.append(event))
    layer(call["y"], call["prior"])
    sys.setprofile(None)
    assert events.count("call") < 60


def test_what_an_operator_keeps_goes_with_it_at_once():
    gc.disable()
    try:
        kernel = weakref.ref(warmed()["op"].kernel)
        assert kernel() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("kind", ["fixed", "parameter", "predicted"])
def test_a_new_operator_of_a_known_signature_is_solved_for_its_own_kernel(kind):
    call = warmed()
    for _ in range(2):
        leaf = (torch.rand(3, 3) / 4).requires_grad_(kind != "fixed")
        call["op"] = fsr.BlurDownsample(leaf * 2 if kind == "predicted" else leaf, 2)
        x = fsr.solve(**call)
        dense.assert_near(x, exact(**call), 1e-5)
        assert x.requires_grad == (kind != "fixed")


def test_and_its_kernel_is_still_checked():
    call = warmed()
    with pytest.raises(ValueError, match="does not fit pictures"):
        fsr.solve(**call | {"op": fsr.BlurDownsample(torch.rand(5, 1, 3, 3), 2)})


def test_a_map_of_mu_after_plain_calls():
    call, mu = warmed(), torch.rand(8, 8) + 0.1
    x = fsr.solve(**call | {"mu": mu})
    dense.assert_near(call["op"].adjoint(call["y"] - call["op"](x)), mu * (x - call["prior"]), 1e-5)
