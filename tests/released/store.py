"""Store what a release's users may have stored, with the results that it gave them.

Run it with that release installed: `python tests/released/store.py tests/released/format-N`.
A further release of the same format adds its commit to the folder's name.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from fsr_torch.blind.network import BlurEstimator
from torch import nn

import fsr_torch as fsr
from fsr_torch.models.dpir import FallingLevels
from fsr_torch.models.half_quadratic import HalfQuadratic
from fsr_torch.models.usrnet import HyperNetwork, ResUNet

RECIPE = """
model:
  network:
    class_path: fsr_torch.UnrolledADMM
    init_args: {stages: 2, widths: [2], blocks: [1], memory: true, keep_flat: true}
data: {patch_size: 16, batch_size: 2, steps_per_epoch: 2, validation_batches: 1}
trainer: {max_epochs: 1, accelerator: cpu, default_root_dir: run}
"""
NETWORKS = ("prior", "unrolled", "unrolled with memory")
COMBINED = ("layer of a mosaic", "layer of sensors", "layer of a function")


def modules():
    """Every public module, with new random tensors at each call."""
    from fsr_torch.deepinv import Physics

    def blur(padding, wrap=torch.clone):
        return fsr.BlurDownsample(wrap(torch.rand(3, 4) / 6), 2, padding, 1)

    def mix(outputs):
        return fsr.MixChannels(torch.eye(outputs, 3) + torch.rand(outputs, 3) / 4)

    def convolution():
        return nn.Conv2d(3, 4, 3, 2, 1, padding_mode="circular", bias=False)

    def upscaler():
        return nn.Sequential(nn.Conv2d(3, 12, 1), nn.PixelShuffle(2))

    estimator = BlurEstimator((2, 2, 2), 2)
    for parameter in estimator.parameters():  # some start at 0, which would hide the others
        nn.init.normal_(parameter, std=0.2)
    small = {"widths": (2, 3), "blocks": (1, 1)}
    return {
        "blur": blur("reflect", nn.Parameter),
        "resize": fsr.Resize((1.5, 2), "lanczos", "symmetric"),
        "gradient": fsr.Gradient("replicate"),
        "wavelet": fsr.Wavelet("db2", 2, undecimated=True),
        "layer": fsr.DataConsistency(blur("circular"), 0.03, learn_mu=True),
        "layer of gradients": fsr.DataConsistency(fsr.Resize(2), 0.1, transform=fsr.Gradient()),
        "layer of filters": fsr.DataConsistency(
            blur("circular"), torch.rand(3, 1, 1) + 0.1, transform=fsr.FilterBank(torch.randn(3, 2, 2))
        ),
        "features": fsr.ConvInverse2d(3),
        "total variation": fsr.TotalVariation(torch.rand(()) / 50),
        "wavelet l1": fsr.WaveletL1(0.01, "haar", 2),
        "plug and play": fsr.PlugAndPlay(nn.Conv2d(3, 3, 1), torch.rand(()) / 10),
        "prior": fsr.PriorNet(**small),
        "unrolled": fsr.UnrolledADMM(stages=2, **small),
        "own prior": fsr.UnrolledADMM(nn.Conv2d(3, 3, 1), 2, dual=False),
        "physics": Physics(blur("circular")),
        "unrolled with memory": fsr.UnrolledADMM(stages=2, memory=True, keep_flat=True, **small),
        "estimator": estimator,
        "frames": fsr.Frames(torch.rand(3, 4) / 6, 2, nn.Parameter(torch.rand(3, 2)), "reflect", 1),
        "layer of frames": fsr.DataConsistency(fsr.Frames(torch.rand(3, 3) / 4, 2, torch.rand(3, 2)), 0.1),
        "huber": fsr.Huber(torch.rand(()) / 10),
        "poisson": fsr.Poisson(torch.rand(()) / 10),
        "mosaic": fsr.Mosaic("GRBG") @ blur("circular", nn.Parameter),
        "layer of a mosaic": fsr.DataConsistency(fsr.Mosaic("RGGB") @ blur("circular"), 0.05),
        "layer of sensors": fsr.DataConsistency(
            fsr.Stack(blur("circular"), mix(2)), 0.05, transform=fsr.Gradient() @ mix(3)
        ),
        "layer of a function": fsr.DataConsistency(fsr.Periodic(convolution(), 2, 3), 0.05, transform=mix(4)),
        "consistent": fsr.Consistent(upscaler(), 0.1),
        "frozen layer": fsr.freeze(fsr.DataConsistency(fsr.Resize(2), 0.1)),
        "frozen network": fsr.freeze(fsr.UnrolledADMM(stages=2, **small), fsr.Resize(2), 0.01),
        "frozen consistent": fsr.freeze(fsr.Consistent(upscaler()), fsr.Resize(2)),
        "converse": fsr.Converse2D(3, 3, 3, scale=2, padding=1, padding_mode="reflect", eps=1e-2),
        "varying blur": fsr.VaryingBlur(torch.rand(2, 2, 3, 3) / 4, 2),
        "learned weight": fsr.TotalVariation(torch.rand(()) / 50, learn_weight=True),
        "learned sigma": fsr.PlugAndPlay(nn.Conv2d(3, 3, 1), torch.rand(()) / 10, learn_sigma=True),
        "learned delta": fsr.Huber(torch.rand(()) / 10, learn_delta=True),
        "learned gain": fsr.Poisson(torch.rand(()) / 10, learn_gain=True),
        "unrolled regulariser": fsr.UnrolledADMM(fsr.TotalVariation(0.01, learn_weight=True), 2),
        "plain penalties": fsr.UnrolledADMM(nn.Conv2d(3, 3, 1), mu=torch.rand(2) / 10),
        "usrnet": HalfQuadratic(ResUNet(3, (2, 2, 2, 2), 1), HyperNetwork(2, 2)),
        "denoiser": HalfQuadratic(ResUNet(3, (2, 2, 2, 2), 1), FallingLevels(None)),
    }


@torch.no_grad()
def result(module, name=""):
    y = torch.arange(3 * 6 * 8).square().sin().view(1, 3, 6, 8) / 4 + 0.5
    if name in COMBINED:
        return module(module.op(y), None)
    if name == "frozen layer":
        return module(y[..., ::2, ::2], y)
    if isinstance(module, fsr.DataConsistency):
        return module(y[:, :, None] if isinstance(module.op, fsr.Frames) else y, None)
    if isinstance(module, fsr.Fidelity):
        return fsr.admm(y, fsr.Resize(2), fsr.TotalVariation(0.01), 0.1, 3, fidelity=module).x
    if isinstance(module, BlurEstimator):
        return module(y.repeat(1, 1, 4, 3), (2, 2))[1].kernel
    if isinstance(module, fsr.Regularizer):
        return fsr.admm(y, fsr.Resize(2), module, 0.1, 3).x
    if isinstance(module, (fsr.PriorNet, fsr.UnrolledADMM, fsr.Consistent, HalfQuadratic)):
        return module(y, fsr.Resize(2), 0.01)
    return module(y)


def main(folder):
    torch.manual_seed(0)
    folder.mkdir()
    stored = modules()
    results = {name: result(module, name) for name, module in stored.items()}  # this fills the caches
    whole = {name: module for name, module in stored.items() if name != "physics"}  # deepinv holds lambdas
    torch.save(whole, folder / "modules.pt")
    torch.save({name: module.state_dict() for name, module in stored.items()}, folder / "states.pt")
    for name in (*NETWORKS, "estimator"):
        fsr.save_weights(stored[name], folder / f"{name.replace(' ', '-')}.safetensors")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "recipe.yaml").write_text(RECIPE)
        fit = [sys.executable, "-m", "training", "fit", "--config", "recipe.yaml"]
        subprocess.run(fit, cwd=scratch, check=True)
        log = Path(scratch, "run", "lightning_logs", "version_0")
        shutil.copy(log / "config.yaml", folder)
        shutil.copy(next(log.glob("checkpoints/*")), folder / "run.ckpt")
        results["run"] = result(fsr.pretrained(log / "weights.safetensors"))
    torch.save(results, folder / "results.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
