"""Training with a user's network, loss, optimiser and operator, and coming back to such a run."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import fsr_torch as fsr
from fsr_torch.io.files import to_image
from fsr_torch.lightning import Degradations, PictureData, SuperResolution
from fsr_torch.metrics import psnr
from tests.accelerator import DEVICE, Accelerator
from tests.models import architectures, upscalers
from training.cli import CommandLine

ROOT = Path(__file__).parents[2]
SMALL = {"patch_size": 24, "batch_size": 2, "steps_per_epoch": 3, "validation_batches": 2}
BELL = fsr.kernels.gaussian(5, 1.0)
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Own(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.prior = nn.Conv2d(channels, channels, 3, padding=1)

    def forward(self, y, op, noise):
        return fsr.solve(y, self.prior(fsr.solve(y, None, op, 0.1)), op, 0.1)


class OwnRGB(Own):
    def __init__(self):
        super().__init__(3)


def fit(folder, module, data=None, epochs=1, checkpoint=None):
    saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    trainer = Trainer(accelerator="cpu", default_root_dir=folder, max_epochs=epochs, callbacks=saver)
    trainer.fit(module, data or PictureData(**SMALL), ckpt_path=checkpoint)
    return trainer


def batches(degradations, **options):
    data = PictureData(degradations=degradations, **SMALL | options)
    data.setup("fit")
    return list(data.train_dataloader())


@pytest.mark.slow
@pytest.mark.parametrize(
    "network", [lambda: "unrolled", lambda: fsr.pretrained().train()], ids=["name", "module"]
)
def test_fine_tuning_does_not_harm_and_shows_its_baseline(network, tmp_path, photo):
    module = SuperResolution(network())
    fit(tmp_path, module, PictureData(steps_per_epoch=12, batch_size=4, validation_batches=3))
    op = fsr.Resize(2)
    with torch.no_grad():
        before, after = (psnr(model(op(photo), op), photo) for model in (fsr.pretrained(), module.network))
    assert after > before - 0.1
    baseline, last = (
        EventAccumulator(str(tmp_path / "lightning_logs" / "version_0")).Reload().Scalars("val_psnr")
    )
    data = PictureData(batch_size=4, validation_batches=3)
    (untouched,) = Trainer(accelerator="cpu", logger=False, default_root_dir=tmp_path).validate(
        SuperResolution("unrolled"), data
    )
    assert (baseline.step, baseline.value) == (0, pytest.approx(untouched["val_psnr"]))
    assert last.value != baseline.value


def test_a_network_from_pretrained_leaves_evaluation_mode(tmp_path):
    network = fsr.pretrained(upscalers.stored(architectures.build("SwiftSRGAN"), tmp_path / "w.pth"))
    fit(tmp_path, SuperResolution(network), PictureData(degradations=fsr.Resize(4), **SMALL))
    norms = [layer for layer in network.modules() if isinstance(layer, nn.BatchNorm2d)]
    assert {layer.num_batches_tracked.item() for layer in norms} >= {3}


@pytest.mark.parametrize(
    "build", [lambda: Own(3), lambda: Own(1), lambda: fsr.UnrolledADMM(nn.Conv2d(3, 3, 1), 2)]
)
def test_a_network_for_one_kind_of_picture_trains_on_both(build, tmp_path):
    module = SuperResolution(build())
    fit(tmp_path, module, PictureData(degradations=Degradations(grey=0.5), **SMALL | {"steps_per_epoch": 8}))
    assert set(module._restoring._is_taken.values()) == {True, False}


def test_a_networks_own_error_comes_through(tmp_path):
    with pytest.raises(RuntimeError, match="to have 2 channels"):
        fit(tmp_path, SuperResolution(Own(2)))


def test_a_loss_an_optimiser_and_a_scheduler_of_ones_own(tmp_path):
    network, data = OwnRGB(), PictureData(degradations=fsr.Resize(2), **SMALL)
    by_hand = OwnRGB()
    by_hand.load_state_dict(network.state_dict())
    scheduler = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    optimizer = partial(torch.optim.SGD, lr=0.1)
    module = SuperResolution(
        network, loss=nn.L1Loss(), optimizer=optimizer, scheduler=scheduler, interval="step"
    )
    fit(tmp_path, module, data)
    for step, (x, y, op, noise) in enumerate(batches(fsr.Resize(2))):
        by_hand.zero_grad()
        (by_hand(y, op, noise) - x).abs().mean().backward()
        torch.optim.SGD(by_hand.parameters(), 0.1 * 0.5**step).step()
    torch.testing.assert_close(network.state_dict(), by_hand.state_dict())


def test_a_plateau_scheduler_and_a_loss_with_weights(tmp_path):
    class Perceptual(nn.Conv2d):
        def forward(self, result, truth):
            return super().forward((result - truth).mean(1, keepdim=True)).abs()

    loss = Perceptual(1, 2, 3)
    before = loss.weight.clone()
    scheduler = partial(
        torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0, threshold=10, threshold_mode="abs"
    )
    trainer = fit(tmp_path, SuperResolution(OwnRGB(), 1e-3, loss=loss, scheduler=scheduler), epochs=2)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-4)
    assert torch.equal(loss.weight, before)
    with pytest.warns(UserWarning, match="trained with loss=Perceptual; going on with loss=None"):
        fit(tmp_path, SuperResolution(OwnRGB(), scheduler=scheduler), None, 3, tmp_path / "epoch=1.ckpt")


NETWORKS = {
    "built in": lambda: fsr.UnrolledADMM(stages=1, widths=[2], blocks=[0]),
    "shipped": lambda: "prior",
    "without arguments": OwnRGB,
    "with arguments": lambda: Own(3),
    "regulariser": lambda: fsr.UnrolledADMM(fsr.TotalVariation(1e-3, learn_weight=True), mu=[0.1, 0.2]),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_any_module_trains_resumes_and_loads(name, tmp_path):
    whole, resumed = (SuperResolution(NETWORKS[name](), floor=1e-3) for _ in range(2))
    fit(tmp_path, whole, epochs=2)
    fit(tmp_path / "resumed", resumed, epochs=2, checkpoint=tmp_path / "epoch=0.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())
    assert yaml.safe_load(next(tmp_path.rglob("hparams.yaml")).read_text())["floor"] == 1e-3

    load = partial(SuperResolution.load_from_checkpoint, tmp_path / "epoch=1.ckpt", weights_only=True)
    if name in ("with arguments", "regulariser"):
        with pytest.raises(ValueError, match="network=yours"):
            load()
        load = partial(load, network=NETWORKS[name]())
    torch.testing.assert_close(load().state_dict(), whole.state_dict())
    assert load().hparams.floor == 1e-3


@pytest.mark.parametrize("folder", sorted(ROOT.glob("tests/released/format-*")), ids=lambda path: path.name)
def test_a_released_checkpoint_loads(folder):
    module = SuperResolution.load_from_checkpoint(folder / "run.ckpt")
    torch.testing.assert_close(module.network.state_dict(), fsr.pretrained(folder / "run.ckpt").state_dict())


def test_a_resumed_run_keeps_its_folders_and_degradations(tmp_path, photo):
    (folder := tmp_path / "pictures").mkdir()
    to_image(photo).save(folder / "a.png")
    whole, resumed = SuperResolution(OwnRGB()), SuperResolution(OwnRGB())
    fit(tmp_path, whole, PictureData(folder, None, Degradations(scales=[3]), **SMALL), 2)
    fit(tmp_path / "resumed", resumed, PictureData(**SMALL), 2, tmp_path / "epoch=0.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())
    with pytest.warns(UserWarning, match="trained with patch_size=24; going on with patch_size=30"):
        fit(
            tmp_path / "other",
            resumed,
            PictureData(**SMALL | {"patch_size": 30}),
            2,
            tmp_path / "epoch=0.ckpt",
        )


def test_a_resumed_run_asks_for_its_operator(tmp_path):
    fit(tmp_path, SuperResolution(OwnRGB()), PictureData(degradations=fsr.Resize(2), **SMALL))
    with pytest.raises(ValueError, match="give those degradations again"):
        fit(tmp_path, SuperResolution(OwnRGB()), None, 2, tmp_path / "epoch=0.ckpt")


def drawn_operator():
    return fsr.Mosaic("RGGB") @ fsr.BlurDownsample(fsr.kernels.random_gaussian(5, (0.5, 1.5)), 2)


OPERATORS = {
    "resize": fsr.Resize((1.5, 5)),
    "learned": fsr.BlurDownsample(nn.Parameter(BELL - 0.1), 5),
    "valid": fsr.BlurDownsample(BELL, 3, "valid"),
    "frames": fsr.Frames(BELL, 2, torch.tensor([[0, 0], [0.5, 0.5]])),
    "stack": fsr.Stack(fsr.BlurDownsample(BELL, 4), fsr.MixChannels(torch.ones(1, 3) / 3)),
    "function": drawn_operator,
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_of_ones_own(name, tmp_path):
    for x, y, op, noise in batches(OPERATORS[name], patch_size=26):
        torch.testing.assert_close(y, op(x))
        assert op.adjoint(y).shape == x.shape
        assert not noise.any()
    noisy = Degradations(operator=OPERATORS[name], noisy=1, missing=0.3, jpeg=0.3)
    network = fsr.UnrolledADMM(stages=1, widths=[2], blocks=[0])
    assert fit(tmp_path, SuperResolution(network), PictureData(degradations=noisy, **SMALL)).global_step == 3


def test_a_function_draws_anew_for_each_batch_and_alike_in_each_run():
    first, again = ([batch.op.inner.kernel for batch in batches(drawn_operator)] for _ in range(2))
    torch.testing.assert_close(first, again)
    assert not torch.equal(first[0], first[1])


def test_the_operator_stays_on_the_cpu_when_a_batch_moves():
    data = PictureData(degradations=fsr.BlurDownsample(BELL, 2), **SMALL)
    data.setup("fit")
    with Accelerator():
        for batch in data.train_dataloader():
            moved = data.transfer_batch_to_device(batch, torch.device(DEVICE), 0)
            assert moved.op.kernel.device == moved.y.device != batch.op.kernel.device


def test_measured_kernels_from_files_and_tensors(tmp_path):
    even, stack = torch.rand(4, 2), torch.rand(2, 5, 5)
    even, stack = even / even.sum(), stack / stack.sum((1, 2), keepdim=True)
    np.save(tmp_path / "k.npy", stack.numpy())
    measured = Degradations([2], 0, kernels=[str(tmp_path / "k.npy"), even], noisy=0, jpeg=0, rounding=False)
    used = set()
    for x, y, _, _ in batches(measured, batch_size=8):
        errors = [(fsr.BlurDownsample(kernel, 2)(x) - y).abs().amax((1, 2, 3)) for kernel in (*stack, even)]
        least, which = torch.stack(errors).min(0)
        assert least.max() < 1e-5
        used |= set(which.tolist())
    assert used == {0, 1, 2}


def test_a_lower_jpeg_quality_costs_more_and_the_network_is_told():
    def noise(quality):
        batch, *_ = batches(
            Degradations(operator=fsr.Resize(1), noisy=0, jpeg=1, jpeg_quality=(quality, quality))
        )
        torch.testing.assert_close(batch.noise, (batch.y - batch.x).square().mean((1, 2, 3)).sqrt())
        return batch.noise

    assert (noise(20) > 1.5 * noise(95)).all()


RECIPE = """
model:
  network:
    class_path: fsr_torch.UnrolledADMM
    init_args: {prior: {class_path: torch.nn.Identity}, stages: 1}
  loss: {class_path: torch.nn.L1Loss}
data:
  degradations: {class_path: fsr_torch.Resize, init_args: {scale: 2}}
  patch_size: 16
  steps_per_epoch: 2
  validation_batches: 1
trainer: {max_epochs: 1, accelerator: cpu}
"""
IN_THE_MODEL = ["--model.optimizer=Adam", "--model.optimizer.lr=0.5", "--model.scheduler=ExponentialLR"]
AT_THE_TOP = ["--optimizer=Adam", "--optimizer.lr=0.5", "--lr_scheduler=ExponentialLR"]


@pytest.mark.parametrize(
    "flags",
    [[*IN_THE_MODEL, "--model.scheduler.gamma=0.1"], [*AT_THE_TOP, "--lr_scheduler.gamma=0.1"]],
    ids=["in the model", "at the top"],
)
def test_all_of_it_in_a_recipe(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["training"])
    Path("recipe.yaml").write_text(RECIPE)
    run = CommandLine(SuperResolution, PictureData, args=["fit", "--config=recipe.yaml", *flags])
    (optimizer,) = run.trainer.optimizers
    assert (type(optimizer), optimizer.param_groups[0]["lr"]) == (torch.optim.Adam, pytest.approx(0.05))
    loaded = SuperResolution.load_from_checkpoint(next(tmp_path.rglob("*.ckpt")))
    torch.testing.assert_close(loaded.state_dict(), run.model.state_dict())
    assert isinstance(loaded._own_loss, nn.L1Loss)


@pytest.mark.parametrize(
    "flag",
    [
        "--data.degradations={scales: [4]}",
        "--data.degradations.scales=[4]",
        "--data.degradations={operator: {class_path: fsr_torch.Resize, init_args: {scale: 4}}}",
        "--data.degradations={kernels: [k.npy], scales: [4], resize: 0}",
        f"--data.degradations={__name__}.quartering",
    ],
)
def test_degradations_on_the_command_line(flag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["training"])
    np.save("k.npy", BELL.numpy())
    run = CommandLine(SuperResolution, PictureData, args=["--model.network=prior", flag], run=False)
    run.datamodule.setup("fit")
    assert next(iter(run.datamodule.train_dataloader())).y.shape[2:] == (15, 15)


def quartering() -> fsr.Degradation:
    return fsr.Resize(4)


@pytest.mark.slow
def test_a_recipe_resumes_on_the_runs_folders_with_a_new_learning_rate(tmp_path, photo):
    to_image(photo).save(tmp_path / "a.png")
    short = ["--data.steps_per_epoch=1", "--data.validation_batches=1", "--data.patch_size=16"]
    line = [sys.executable, "-m", "training", "fit", "--config=training/recipes/fine-tune.yaml", *short]
    line += ["--trainer.accelerator=cpu", f"--trainer.default_root_dir={tmp_path / '.runs'}"]
    subprocess.run([*line, f"--data.folders={tmp_path}", "--trainer.max_epochs=1"], cwd=ROOT, check=True)
    (first,) = tmp_path.rglob("*.ckpt")
    assert SuperResolution.load_from_checkpoint(first).network.stages == 5
    subprocess.run(
        [*line, f"--ckpt_path={first}", "--model.lr=1e-6", "--trainer.max_epochs=2"], cwd=ROOT, check=True
    )
    second = torch.load(next(tmp_path.rglob("epoch=1*.ckpt")))
    assert second["PictureData"]["settings"]["folders"] == [str(tmp_path)]
    assert second["lr_schedulers"][0]["base_lrs"] == [1e-6] * 2
