import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fsr_torch as fsr
from fsr_torch.cli import main
from fsr_torch.io.files import read_colour, to_image
from fsr_torch.lightning import PictureData, SuperResolution
from tests.models import architectures, upscalers
from training.ablation import WithoutLayer

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def command(*arguments, folder):
    line = [sys.executable, "-m", "training", "fit", *arguments, f"--trainer.default_root_dir={folder}"]
    run = subprocess.run([*line, "--trainer.accelerator=cpu"], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return folder / "lightning_logs" / "version_0"


def fit(folder, network=None, checkpoint=None, **options):
    torch.manual_seed(0)
    module = SuperResolution(network or fsr.UnrolledADMM(stages=2, widths=[6], blocks=[1]))
    data = PictureData(patch_size=24, batch_size=2, steps_per_epoch=3, validation_batches=2)
    saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    Trainer(accelerator="cpu", default_root_dir=folder, max_epochs=2, callbacks=saver, **options).fit(
        module, data, ckpt_path=checkpoint
    )
    return module.network


@pytest.mark.slow
def test_the_minute_recipe_lowers_the_loss(tmp_path):
    folder = command("--config", "training/recipes/minute.yaml", folder=tmp_path)
    log = EventAccumulator(str(folder)).Reload()
    # Each batch has its own difficulty, so compare on the same ones, with the run's untrained network.
    torch.manual_seed(0)
    networks = (
        fsr.UnrolledADMM(stages=2, widths=[24], blocks=[2]),
        fsr.pretrained(folder / "weights.safetensors"),
    )
    data = PictureData(steps_per_epoch=10, seed=99)
    data.setup("fit")
    before, after = (
        sum(SuperResolution(network).training_step(batch) for batch in data.train_dataloader()) / 10
        for network in networks
    )
    assert after < before - 0.15
    assert log.Scalars("val_psnr")[-1].value > log.Scalars("val_psnr")[0].value
    assert 0.5 < log.Scalars("val_ssim")[-1].value < 1
    assert len(log.Images("samples")) == len(list(folder.glob("samples/*.png"))) == 3


@pytest.mark.slow
def test_two_processes_equal_one_that_sees_both_batches(tmp_path):
    recipe = ["--config", "training/recipes/minute.yaml", "--trainer.max_epochs=1", "--data.patch_size=24"]
    runs = {
        "two": ["--data.steps_per_epoch=2", "--trainer.devices=2", "--trainer.strategy=ddp"],
        "one": ["--data.steps_per_epoch=4", "--trainer.accumulate_grad_batches=2"],
    }
    two, one = (
        torch.load(next(command(*recipe, *options, folder=tmp_path / name).glob("checkpoints/*")))
        for name, options in runs.items()
    )
    assert two["global_step"] == one["global_step"] == 2
    # SOAP's bases are arbitrary at first, but its statistics of the gradients are not.
    statistics = [
        [state["GG"] for state in run["optimizer_states"][0]["state"].values()] for run in (two, one)
    ]
    torch.testing.assert_close(*statistics, rtol=1e-3, atol=1e-8)


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    whole = fit(tmp_path / "whole")
    resumed = fit(tmp_path / "resumed", checkpoint=tmp_path / "whole" / "epoch=0.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


class Noted(SuperResolution):
    def __init__(self, **options):
        super().__init__(fsr.UnrolledADMM(stages=1, widths=[2], blocks=[0]), **options)
        self.seen, self.rates = [], []

    def training_step(self, batch):
        self.seen.append(batch.y.sum().item())
        self.rates.append(self.optimizers().param_groups[0]["lr"])
        return super().training_step(batch)

    def fit(self, folder, step=None, workers=0, **options):
        data = PictureData(
            patch_size=8, batch_size=1, steps_per_epoch=6, validation_batches=1, workers=workers
        )
        saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=2, save_top_k=-1)
        trainer = Trainer(
            accelerator="cpu", default_root_dir=folder, max_epochs=2, callbacks=saver, **options
        )
        trainer.fit(self, data, ckpt_path=step and folder / f"step={step}.ckpt")
        return self


@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_resumed_run_sees_the_batches_of_an_unbroken_one(tmp_path, workers):
    whole = Noted().fit(tmp_path).seen
    assert len(set(whole)) == 12
    for step in (4, 6, 8):
        assert Noted().fit(tmp_path, step, workers).seen == whole[step:]


def test_a_new_learning_rate_is_honoured_on_resume(tmp_path):
    whole = Noted(lr=1e-3).fit(tmp_path).rates
    with pytest.warns(UserWarning, match=r"trained with lr=0.001.*going on with lr=0.0001"):
        assert Noted(lr=1e-4).fit(tmp_path, 6).rates == pytest.approx([rate / 10 for rate in whole[6:]])


@pytest.mark.parametrize(("lr", "precision"), [(2e-3, "16-true"), (1e30, "32-true")])
def test_a_loss_that_is_no_number_stops_the_run(tmp_path, lr, precision):
    with pytest.raises(FloatingPointError, match=r"training stopped at step \d.*lower lr"):
        Noted(lr=lr).fit(tmp_path, precision=precision)
    assert not list(tmp_path.rglob("*.safetensors"))


def test_mixed_precision_fine_tuning_and_export(tmp_path, monkeypatch, photo):
    monkeypatch.chdir(tmp_path)
    tuned, shipped = fit(tmp_path, "prior", precision="bf16-mixed"), fsr.pretrained("prior")
    change = (tuned.prior.head.weight - shipped.prior.head.weight).norm() / shipped.prior.head.weight.norm()
    assert 0 < change < 0.2
    to_image(photo[..., :12, :16]).save("in.png")
    for line in (
        "export epoch=1.ckpt -o w.safetensors",
        "upscale in.png -s 2 -o out.png --weights w.safetensors",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(line.split())
    torch.testing.assert_close(fsr.pretrained("w.safetensors").state_dict(), tuned.state_dict())
    expected = fsr.upscale(photo[..., :12, :16], 2, weights=tuned).clamp(0, 1)
    torch.testing.assert_close(read_colour(Path("out.png")), expected, rtol=0, atol=0.51 / 255)


def test_the_ablation_trains_and_never_sees_the_kernel(tmp_path):
    fit(tmp_path, WithoutLayer())
    model, y = WithoutLayer.read(tmp_path / "epoch=1.ckpt"), torch.rand(1, 3, 8, 8)
    assert torch.equal(*(model(y, fsr.BlurDownsample(fsr.kernels.gaussian(9, s), 2)) for s in (1, 2)))


@pytest.mark.parametrize("recipe", sorted(ROOT.glob("training/recipes/*.yaml")), ids=lambda path: path.stem)
def test_every_recipe_builds(recipe, monkeypatch):
    from lightning.pytorch.cli import LightningCLI

    monkeypatch.setattr(sys, "argv", ["training"])
    cli = LightningCLI(SuperResolution, PictureData, args=["--config", str(recipe)], run=False)
    assert cli.model(torch.rand(1, 3, 4, 4), fsr.Resize(2)).shape == (1, 3, 8, 8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["upscaler", "usrnet", "denoiser"])
def test_another_makers_network_is_fine_tuned_and_comes_back(tmp_path, kind):
    network = upscalers.compact(2) if kind == "upscaler" else architectures.build("DRUNet")
    torch.save(
        upscalers.usrnet_state() if kind == "usrnet" else network.state_dict(), path := tmp_path / "w.pth"
    )
    tuned = fit(tmp_path, str(path), logger=False).eval()
    y, op = torch.rand(1, 3, 6, 7), fsr.Resize(2)
    assert not torch.allclose(fsr.pretrained(path)(y, op), tuned(y, op), atol=1e-4)
    for name in ("weights.safetensors", "epoch=1.ckpt"):
        assert torch.equal(fsr.pretrained(tmp_path / name)(y, op), tuned(y, op))


@pytest.mark.filterwarnings("ignore:You requested to overfit")
@pytest.mark.parametrize(("share", "count"), [(1, 1), (2, 2), (0.67, 2)])
def test_overfitting_repeats_the_same_batches(tmp_path, monkeypatch, share, count):
    seen, step = [], SuperResolution.training_step
    monkeypatch.setattr(
        SuperResolution,
        "training_step",
        lambda self, batch: seen.append(batch.x) or step(self, batch),
    )
    fit(tmp_path, overfit_batches=share, logger=False)
    assert len(seen) == 2 * count
    assert all(torch.equal(first, again) for first, again in zip(seen, seen[count:], strict=False))
