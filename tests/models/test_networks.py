import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fsr_torch as fsr
from fsr_torch.operators.interface import interpolate
from tests import dense

SMALL = {"widths": (4, 6), "blocks": (1, 1)}


def conv(channels=3):
    return nn.Conv2d(channels, channels, 3, padding=1).double()


def blur():
    return fsr.BlurDownsample(dense.rand(3, 3) / 4, 2)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("dual", [True, False])
def test_the_stages_are_admm_with_dense_solves(dual, channels):
    priors, op, y = [conv(channels) for _ in range(3)], blur(), dense.rand(1, channels, 3, 4)
    model = fsr.UnrolledADMM(priors, dual=dual).double()
    steps = model.penalties(y, op, 0.02)
    # The penalty is ‖√μ B (x − x̄)‖², where B mixes the channels.
    basis = torch.eye(1).double() if steps.basis is None else steps.basis
    a = torch.kron(
        torch.eye(channels).double(), dense.blur_matrix(op.kernel, (6, 8), (2, 2))[0, 0].contiguous()
    )

    def solve(k, prior):
        mixed = basis.T @ steps.mu[k].flatten().diag() @ basis
        m = torch.kron(mixed, torch.eye(48).double())
        return torch.linalg.solve(a.T @ a + m, a.T @ y.flatten() + m @ prior.flatten()).view(prior.shape)

    expected, u = [solve(0, interpolate(op, y))], 0
    for k, prior in enumerate(priors, 1):
        z = prior(expected[-1] + u)
        expected.append(solve(k, z - u))
        u = u + expected[-1] - z if dual else 0
    dense.assert_near(torch.stack(model(y, op, 0.02, iterates=True)), torch.stack(expected), 1e-9)
    dense.assert_near(model(y, op, 0.02), expected[-1], 1e-9)


def test_a_shared_prior_is_one_module_used_by_every_stage():
    prior, op, y = conv(), blur(), dense.rand(2, 3, 4, 4)
    shared, listed = fsr.UnrolledADMM(prior, 3).double(), fsr.UnrolledADMM([prior] * 3).double()
    listed.penalties = shared.penalties
    assert torch.equal(shared(y, op), listed(y, op))
    assert [key for key in shared.state_dict() if "prior" in key] == ["priors.0.weight", "priors.0.bias"]


def test_prior_net_is_its_prediction_and_one_solve():
    model, op, y = fsr.PriorNet(**SMALL).double(), blur(), dense.rand(2, 1, 3, 4)
    a, mu = dense.blur_matrix(op.kernel, (6, 8), (2, 2)), model.penalties(y, op, 0.01).mu[1]
    dense.assert_near(model(y, op, 0.01), dense.solve(y, model.predict(y, op, 0.01), a, mu), 1e-9)


@pytest.mark.parametrize("memory", [False, True])
def test_checkpointing_recomputes_and_changes_no_gradient(memory):
    model, y, calls, results = (
        fsr.UnrolledADMM(stages=2, memory=memory, **SMALL),
        torch.rand(2, 3, 5, 6),
        [],
        [],
    )
    model.priors[0].register_forward_pre_hook(lambda *_: calls.append(model.checkpointing))
    for model.checkpointing in (False, True):
        results.append(torch.autograd.grad(model(y, fsr.Resize(2)).square().sum(), model.parameters()))
    assert calls == [False, True, True]
    torch.testing.assert_close(*results)
    assert all(gradient.abs().sum() > 0 for gradient in results[0])


def test_gradients_reach_the_observation_the_kernel_and_the_noise():
    model = fsr.UnrolledADMM(conv(), 2).double()
    inputs = [v.requires_grad_() for v in (dense.rand(2, 3, 2, 2), dense.rand(3, 3), dense.rand(2) / 10)]
    assert torch.autograd.gradcheck(
        lambda y, k, s: model(y, fsr.BlurDownsample(k, 2), s), inputs, fast_mode=True
    )


@given(st.integers(1, 5), st.integers(1, 9), st.integers(1, 9), st.floats(1, 9))
def test_any_shape_and_samples_stay_apart(channels, height, width, scale):
    model, op = fsr.UnrolledADMM(stages=2, memory=True, keep_flat=True, **SMALL), fsr.Resize(scale)
    y, noise = torch.rand(2, channels, height, width), torch.tensor([0.0, 0.1])
    x = model(y, op, noise)
    assert x.shape == (2, channels, round(height * scale), round(width * scale))
    dense.assert_near(x[1:], model(y[1:], op, 0.1), 1e-4)


def half_flat(channels=3):
    return torch.cat([torch.full((1, channels, 8, 40), 0.7), torch.rand(1, channels, 8, 8)], 3)


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_keep_flat_leaves_flat_areas_alone_and_no_others(channels):
    plain, kept = (fsr.UnrolledADMM(stages=2, keep_flat=keep, **SMALL) for keep in (False, True))
    kept.priors, kept.penalties, y, op = plain.priors, plain.penalties, half_flat(channels), fsr.Resize(2)
    assert (plain(y, op)[..., :32] - 0.7).abs().max() > 1e-3
    assert (kept(y, op)[..., :32] - 0.7).abs().max() < 1e-5
    assert torch.equal(kept(y[..., 40:], op), plain(y[..., 40:], op))


def test_keep_flat_serves_volumes_and_single_samples():
    model = fsr.UnrolledADMM(nn.Conv3d(1, 1, 3, padding=1), 2, keep_flat=True)
    x = model(torch.full((1, 1, 1, 3, 4), 0.2), fsr.Resize((1, 2, 2)))
    torch.testing.assert_close(x, torch.full((1, 1, 1, 6, 8), 0.2))


@pytest.mark.parametrize(
    ("stored", "other"),
    [
        (fsr.UnrolledADMM, fsr.pretrained),
        (fsr.pretrained, fsr.UnrolledADMM),
        (lambda: fsr.UnrolledADMM(stages=2, widths=(4, 8, 8), blocks=(0, 1, 3)), fsr.UnrolledADMM),
        (lambda: fsr.UnrolledADMM(dual=False), fsr.UnrolledADMM),
        (lambda: fsr.PriorNet(blocks=(1, 1)), fsr.PriorNet),
    ],
)
def test_a_state_of_another_architecture_names_its_constructor_and_changes_nothing(stored, other):
    old, new = nn.Sequential(stored()), nn.Sequential(other())
    before = {key: value.clone() for key, value in new.state_dict().items()}
    with pytest.raises(RuntimeError, match="the state does not fit") as error:
        new.load_state_dict(old.state_dict())
    torch.testing.assert_close(new.state_dict(), before)
    named = nn.Sequential(eval("fsr." + str(error.value).split("load it into ")[1]))
    named.load_state_dict(old.state_dict())
    y, op = half_flat(), fsr.Resize(2)
    assert torch.equal(named[0](y, op), old[0](y, op))


@pytest.mark.parametrize("lost", ["priors.1.after.0.0.", "priors.1.before.1.0.second"])
def test_a_damaged_state_is_not_filled_up(lost):
    state = fsr.pretrained("unrolled").state_dict()
    with pytest.raises(RuntimeError, match=f"Missing key.*{lost}"):
        fsr.pretrained("unrolled").load_state_dict({k: v for k, v in state.items() if not k.startswith(lost)})


@torch.no_grad()
def test_the_shipped_stages_can_be_taken_apart():
    model, y, op = fsr.pretrained("unrolled"), torch.rand(1, 1, 7, 9), fsr.Resize(2)
    again = fsr.UnrolledADMM(model.priors)
    again.penalties = model.penalties
    assert torch.equal(again(y, op), model(y, op))
    assert fsr.PriorNet(model.priors[-1])(y, op).shape == (1, 1, 14, 18)


def test_a_kernel_for_each_channel_is_still_fitted():
    op = fsr.BlurDownsample(torch.stack([fsr.kernels.gaussian(5, s) for s in (0.5, 0.7, 1)])[None], 2)
    y = op(torch.rand(1, 3, 16, 16))
    dense.assert_near(op(fsr.PriorNet(**SMALL)(y, op)), y, 0.01)


def test_volumes_take_a_prior_of_your_own():
    y, op = torch.rand(1, 1, 3, 4, 5), fsr.Resize((2, 1, 1))
    assert fsr.UnrolledADMM(nn.Conv3d(1, 1, 1), 2)(y, op).shape == (1, 1, 6, 4, 5)
    with pytest.raises(ValueError, match="for volumes, pass a prior"):
        fsr.PriorNet(**SMALL)(y, op)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, op: fsr.UnrolledADMM([conv()], 2), "1 priors for 2 stages"),
        (lambda y, op: fsr.UnrolledADMM(conv(), memory=True), "needs the built-in U-Nets"),
        (lambda y, op: fsr.UnrolledADMM(stages=0), "stages must be at least 1"),
        (lambda y, op: fsr.UnrolledADMM("unrolled"), "call fsr.pretrained"),
        (lambda y, op: fsr.PriorNet(widths=(8,)), "one number for every level"),
        (lambda y, op: fsr.PriorNet(nn.AvgPool2d(2))(y, op), r"shape \(1, 3, 8, 8\), got \(1, 3, 4, 4\)"),
        (lambda y, op: fsr.PriorNet(**SMALL)(y, 2), "op must be an fsr.Degradation"),
        (lambda y, op: fsr.PriorNet(**SMALL)(y, op, -1), "noise must be at least 0"),
        (lambda y, op: fsr.PriorNet(**SMALL)(y, op, torch.ones(2)), "noise must broadcast"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(torch.rand(1, 3, 4, 4), fsr.Resize(2))
