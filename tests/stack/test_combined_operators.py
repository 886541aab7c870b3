"""Combined operators work wherever an operator does."""

import copy

import deepinv
import pytest
import torch
from lightning import Trainer
from torch import func, nn

import fsr_torch as fsr
from fsr_torch.deepinv import Physics
from fsr_torch.lightning import SuperResolution
from fsr_torch.metrics import psnr
from tests import dense
from tests.accelerator import DEVICE, Accelerator
from tests.operators.random_operators import convolution, peaked
from tests.simulated.compare import assert_as_on_the_cpu
from tests.stack.subjects import assert_same, needs_compiler, run

BELL = fsr.kernels.gaussian(7, 1.0)
BAYER = fsr.Mosaic("RGGB")


def learned(*shape):
    return nn.Parameter(peaked(*shape).float())


def sensors(bands, padding="circular"):
    return fsr.Stack(fsr.BlurDownsample(learned(3, 3), 2, padding), fsr.MixChannels(learned(2, bands)))


class Restoring(nn.Module):
    """Degrades a picture, and solves with a learned μ for each channel or for all."""

    def __init__(self, op, channels=3, transform=None, mus=1):
        super().__init__()
        self.widen = nn.Conv2d(3, channels, 1)
        self.layer = fsr.DataConsistency(op, torch.rand(mus, 1, 1) / 10 + 0.02, True, transform)

    def forward(self, x):
        x, transform = self.widen(x), self.layer.transform
        prior = x.flip(3) if transform is None else transform(x.flip(3))
        return self.layer(self.layer.op(x), prior)


class Starting(nn.Module):
    def __init__(self, op):
        super().__init__()
        self.op, self.network = op, fsr.UnrolledADMM(stages=1, widths=(2,), blocks=(1,))

    def forward(self, x):
        return self.network(self.op(x), self.op, 0.02)


SUBJECTS = {
    "mosaic": lambda: Restoring(BAYER @ fsr.BlurDownsample(learned(3, 3), 2), mus=3),
    "frames": lambda: Restoring(BAYER @ fsr.Frames(learned(3, 3), 1, torch.rand(4, 2)), 3, fsr.Gradient(), 3),
    "bordered": lambda: Restoring(BAYER @ fsr.BlurDownsample(learned(3, 3), 2, "reflect")),
    "sensors": lambda: Restoring(sensors(6, "reflect"), 6),
    "sensors by band": lambda: Restoring(sensors(6), 6, mus=6),
    "covariance": lambda: Restoring(
        sensors(6), 6, fsr.Gradient() @ fsr.MixChannels(nn.Parameter(torch.eye(6) + torch.rand(6, 6) / 4))
    ),
    "learned transform": lambda: Restoring(
        fsr.Resize(2, padding="circular"), 3, fsr.Periodic(convolution(3, 4, 1).float(), 1, 3), 4
    ),
    "convolution": lambda: Restoring(fsr.Periodic(convolution(3, 4, 2).float(), 2, 3)),
    "network": lambda: Starting(BAYER @ fsr.BlurDownsample(learned(3, 3), 2)),
}
every = pytest.mark.parametrize("name", SUBJECTS)


def picture(batch=2, size=(8, 12)):
    return torch.rand(batch, 3, *size)


@every
@pytest.mark.usefixtures("tf32")
def test_on_the_simulated_accelerator(name):
    assert_as_on_the_cpu(lambda x, model: model(x), picture(), SUBJECTS[name](), tolerance=1e-3)


@pytest.mark.parametrize("name", [name for name in SUBJECTS if name != "bordered"])
@pytest.mark.usefixtures("tf32")
def test_with_fixed_parameters_a_warm_solve_waits_only_to_compare_them(name):
    model = SUBJECTS[name]().requires_grad_(False)
    if name.startswith("sensors"):
        model.layer = fsr.DataConsistency(sensors(6).requires_grad_(False), model.layer.mu.detach())
    elif name == "learned transform":
        model.layer = fsr.DataConsistency(
            model.layer.op, model.layer.mu.detach(), False, model.layer.transform
        )
    with Accelerator(float64=True) as accelerator:
        model, x = model.to(DEVICE), picture().to(DEVICE).requires_grad_()
        for _ in range(2):
            accelerator.reset()
            model(x).sum().backward()
    assert (accelerator.uploads, accelerator.synchronisations) == (
        0,
        accelerator.operations["equal"] + 2 * (name == "covariance"),
    )  # and whether μ is large


@pytest.mark.parametrize("tf32", [True], indirect=True)
@pytest.mark.usefixtures("tf32")
def test_tf32_does_not_spoil_a_fusion():
    op = sensors(6).requires_grad_(False)
    y = op(torch.rand(1, 6, 8, 8))
    with Accelerator():
        x = fsr.solve(
            dense.each(lambda part: part.to(DEVICE), y), None, copy.deepcopy(op).to(DEVICE), 1e-3
        ).cpu()
    dense.assert_near(x, fsr.solve(dense.each(torch.Tensor.double, y), None, op, 1e-3), 1e-4)


@every
@pytest.mark.parametrize("how", ["autocast", "cast"])
def test_half_precision(name, how):
    model, x = SUBJECTS[name](), picture()
    with torch.autocast("cpu", torch.bfloat16, enabled=how == "autocast"):
        found = run(model, x) if how == "autocast" else run(copy.deepcopy(model).bfloat16(), x.bfloat16())
    assert_same(found[:2], run(model, x)[:2], 0.1)


@every
def test_training_after_inference_mode(name):
    model, x = SUBJECTS[name](), picture()
    expected = run(copy.deepcopy(model), x)
    with torch.inference_mode():
        model(x)
    assert_same(run(model, x), expected)


@every
def test_torch_func(name):
    model, x = SUBJECTS[name](), picture()
    names, points = list(dict(model.named_parameters())), (x, *model.parameters())

    def call(x, *values):
        return func.functional_call(model, dict(zip(names, values, strict=True)), x)

    gradient = func.grad(lambda *inputs: call(*inputs).square().mean(), tuple(range(len(points))))
    for_each = func.vmap(gradient, (0, *[None] * len(names)))(x[:, None], *points[1:])
    assert_same([g[1] for g in for_each], run(model, x[1:])[1:], 1e-3)
    tangents = tuple(map(torch.randn_like, points))
    assert_same(func.jvp(call, points, tangents), torch.autograd.functional.jvp(call, points, tangents), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mosaic", "covariance", "convolution"])
def test_an_ensemble(name):
    models, x = [SUBJECTS[name]() for _ in range(2)], picture()
    found = func.vmap(lambda state: func.functional_call(models[0], state, x))(
        func.stack_module_state(models)
    )
    assert_same(found, [model(x) for model in models])


@needs_compiler
@pytest.mark.slow
@every
def test_one_graph_forward_and_backward(name):
    torch.compiler.reset()
    model = SUBJECTS[name]()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager", dynamic=name == "mosaic")
    for x in (picture(), picture(3, (16, 20)) if name == "mosaic" else picture()):
        assert_same(run(compiled, x), run(model, x), 1e-3)
        with torch.no_grad():
            for tensor in model.parameters():
                tensor.mul_(0.9)


@needs_compiler
def test_an_export_is_refused():
    with pytest.raises(NotImplementedError, match="cannot be exported"):
        torch.export.export(SUBJECTS["mosaic"](), (picture(),))


CAMERAS = {
    "mosaic": BAYER @ fsr.BlurDownsample(BELL, 1),
    "bordered": BAYER @ fsr.BlurDownsample(BELL, 2, "reflect"),
    "frames": BAYER @ fsr.Frames(BELL, 2, torch.tensor([[0, 0], [0.5, 1], [1, 0.5]])),
    "pansharpening": fsr.Stack(fsr.BlurDownsample(BELL, 4), fsr.MixChannels(torch.full((1, 3), 1 / 3))),
    "function": fsr.Periodic(lambda x: fsr.BlurDownsample(BELL, 2)(x + x.flip(1) / 4), 2, 3),
}
cameras = pytest.mark.parametrize("op", CAMERAS.values(), ids=CAMERAS)
NOISE = 0.02


def noisy(op, x):
    return dense.each(lambda y: y + NOISE * torch.randn_like(y), op(x))


@cameras
@pytest.mark.parametrize("transform", [None, fsr.Gradient()], ids=str)
def test_the_estimated_mu_is_nearly_the_best(op, transform, photo):
    x = photo[..., 32:96, 64:128]
    y = noisy(op, x)
    best = max(psnr(fsr.solve(y, None, op, 10.0 ** (e / 2), transform), x) for e in range(-7, 2))
    for noise, loss in ((NOISE, 0.7), (None, 1.2)):
        mu = fsr.estimate_mu(y, op, transform, noise=noise)
        assert psnr(fsr.solve(y, None, op, mu, transform), x) > best - loss


@cameras
@torch.no_grad()
def test_the_networks_beat_the_gradient_prior(op, photo):
    x = photo[..., 32:96, 64:128]
    y = noisy(op, x)
    rival = psnr(fsr.solve(y, None, op, 0.02, fsr.Gradient(op.padding)), x)
    assert psnr(fsr.pretrained()(y, op, NOISE), x) > rival + 1
    assert psnr(fsr.pretrained("prior")(y, op, NOISE), x) > rival


@cameras
@pytest.mark.slow
@torch.no_grad()
def test_admm_agrees_with_itself_under_a_confidence_and_bounds(op, photo):
    y, term = noisy(op, photo[..., 64:80, 64:80]), fsr.TotalVariation(0.02)
    plain = fsr.admm(y, op, term, max_iter=600, tol=1e-5)
    split = fsr.admm(y, op, term, None, 600, 1e-5, confidence=dense.each(torch.ones_like, y), bounds=(-1, 2))
    torch.testing.assert_close(split.objective, plain.objective, atol=0, rtol=2e-3)
    misfit = (dense.flat(op(plain.x)) - dense.flat(y)).square().sum() / 2
    variation = fsr.Gradient(op.padding)(plain.x).norm(dim=2).sum()
    torch.testing.assert_close(plain.objective[0], misfit + 0.02 * variation)
    assert fsr.admm(y, op, fsr.PlugAndPlay(nn.AvgPool2d(3, 1, 1)), max_iter=2).x.shape == plain.x.shape


class Ridge(fsr.Regularizer):
    def prox(self, v, step):
        return v / (1 + step)


@torch.no_grad()
def test_an_operator_is_a_regularisers_transform_too():
    op, transform = CAMERAS["pansharpening"], fsr.MixChannels(torch.eye(4, 3) + 0.2)
    y, weight = op(picture()), torch.rand(4, 1, 1) / 10 + 0.05
    result = fsr.admm(y, op, Ridge(weight, transform), weight.sqrt() / 3, 500, 1e-6)
    dense.assert_near(result.x, fsr.solve(y, None, op, weight, transform), 1e-4)


@torch.no_grad()
def test_a_start_replaces_the_first_estimate():
    model, op = fsr.pretrained(), CAMERAS["mosaic"]
    y, other = op(picture()), picture()
    first, *_, last = model(y, op, iterates=True)
    assert torch.equal(model(y, op, start=first), last)
    assert torch.equal(model(y, op, start=other, iterates=True)[0], other)
    assert fsr.pretrained("prior")(y[..., :4, :6], fsr.Resize(2) @ BAYER, start=other).shape == other.shape
    with pytest.raises(ValueError, match="do not degrade"):
        model(y, op, start=other[..., :4])


@torch.no_grad()
def test_the_physics_of_a_stack_is_deepinvs_stacked_one():
    x, matrix = picture(1, (16, 16)), torch.rand(1, 3)
    theirs = deepinv.physics.stack(
        deepinv.physics.Downsampling((3, 16, 16), BELL[None, None], 2),
        deepinv.physics.LinearPhysics(fsr.MixChannels(matrix), fsr.MixChannels(matrix.T)),
    )
    ours = Physics(fsr.Stack(fsr.BlurDownsample(BELL, 2), fsr.MixChannels(matrix)))
    y = ours(x)
    torch.testing.assert_close(y.x, theirs(x).x)
    torch.testing.assert_close(ours.A_adjoint(y), theirs.A_adjoint(y))
    torch.testing.assert_close(
        ours.prox_l2(x / 2, y, 10.0), theirs.prox_l2(x / 2, y, 10.0), atol=2e-3, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mosaic", "pansharpening"])
def test_lightning(name, photo, tmp_path):
    op, x = CAMERAS[name], torch.cat(photo[..., :64, :32].chunk(2, 2))
    y = noisy(op, x)
    (y if name == "mosaic" else y[1])[..., 0, 0] = torch.nan
    loader = torch.utils.data.DataLoader([(x, y, op, torch.full((2,), NOISE))] * 6, None, collate_fn=tuple)
    module = SuperResolution(fsr.UnrolledADMM(stages=1, widths=(4,), blocks=(1,)), lr=1e-2)
    trainer = Trainer(accelerator="cpu", max_epochs=2, default_root_dir=tmp_path, limit_val_batches=1)
    before = trainer.validate(module, loader)[0]["val_psnr"]
    trainer.fit(module, loader, loader)
    assert trainer.callback_metrics["val_psnr"] > before
