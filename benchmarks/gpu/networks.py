"""The shipped network, the other interfaces that users call, and the shipped training recipe."""

import os
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import tifffile
import torch
import yaml
from lightning import Callback, Trainer
from skimage import data as samples
from torch import Tensor

import fsr_torch as fsr
from benchmarks.gpu.clock import DEVICE, FAST, ON_CUDA, SWITCHES, Call, Clock, shrunk, wait
from benchmarks.timing import show
from fsr_torch.lightning import Degradations, PictureData, SuperResolution
from fsr_torch.metrics import psnr

_RECIPE = Path(__file__).parents[2] / "training" / "recipes" / "unrolled.yaml"
_HALF = torch.float16 if ON_CUDA else torch.bfloat16
_BATCH = 256 if ON_CUDA else 2
_WARM_STEPS, _TIMED_STEPS = (12, 8) if ON_CUDA else (1, 2)


def _photograph(height: int, width: int) -> Tensor:
    """scikit-image's astronaut, repeated to that size."""
    tile = torch.from_numpy(samples.astronaut()).to(DEVICE).permute(2, 0, 1)[None] / 255
    return tile.repeat(1, 1, -(-height // 512), -(-width // 512))[..., :height, :width].contiguous()


@torch.no_grad()
def networks(clock: Clock) -> None:
    model, op = fsr.pretrained().to(DEVICE), fsr.Resize(4)
    truth = _photograph(shrunk(4320, 4), shrunk(7680, 4))
    y = op(truth)

    def restore(dtype: torch.dtype | None) -> Tensor:
        with torch.autocast(DEVICE.type, dtype, enabled=dtype is not None):
            return model(y, op)

    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        exact = psnr(restore(None).cpu(), truth.cpu())
    rows = []
    for name, dtype in {"float32 with TF32": None, f"autocast to {_HALF}": _HALF}.items():
        times = clock.ours(partial(restore, dtype))
        os.environ["FSR_NATIVE"] = SWITCHES[FAST]
        rows.append({"precision": name, **times, "dB lost": exact - psnr(restore(dtype).cpu(), truth.cpu())})
    show("unrolled, 1920×1080 at ×4, ms; the targets are 250 ms and 0.02 dB", rows, ".3g")

    small, shake = _photograph(shrunk(256), shrunk(256)), fsr.kernels.motion(15, 12, 30).to(DEVICE)
    burst = torch.stack([small.roll((i % 2, i // 2), (2, 3))[..., ::2, ::2] for i in range(4)], 1)
    blur, known = fsr.BlurDownsample(shake, 2), (torch.rand_like(small) > 0.1).float()
    volume = torch.rand(1, 1, *[shrunk(64)] * 3, device=DEVICE)
    blur_3d = fsr.BlurDownsample(fsr.kernels.gaussian((7, 7, 7), 1.5).to(DEVICE), 2)
    others: dict[str, Call] = {
        "a solve with Resize, 256² at ×4": partial(fsr.solve, small, None, op, 0.01),
        "upscale, 256² at ×4": partial(fsr.upscale, small, 4),
        "TV, 20 iterations, 256² at ×2": partial(
            fsr.admm, small, blur, fsr.TotalVariation(0.01), max_iter=20, tol=0
        ),
        "a confidence, 256² at ×2": partial(fsr.solve, small, None, blur, 0.01, confidence=known),
        "a volume, 64³ at ×2": partial(fsr.solve, volume, None, blur_3d, 0.01),
        "fuse, four frames of 128² at ×2": partial(fsr.fuse, burst, 2),
    }
    for name, call in others.items():
        show(f"{name}, ms", [clock.ours(call)], ".3g")


class _Busy(Callback):
    """Times some steps, and then sums the device's time in as many more, whose host the profiler slows."""

    def __init__(self) -> None:
        self._profile = torch.profiler.profile(activities=list(torch.profiler.supported_activities()))
        self._marks: list[float] = []

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, index: int) -> None:
        if index + 1 in (_WARM_STEPS, _WARM_STEPS + _TIMED_STEPS):
            wait()
            self._marks.append(time.perf_counter())
        if index + 1 == _WARM_STEPS + _TIMED_STEPS:
            self._profile.start()

    def on_train_end(self, trainer: Any, module: Any) -> None:
        wait()
        self._profile.stop()

    def row(self) -> dict[str, float]:
        events = [
            e for e in self._profile.events() if e.device_type.name == "CUDA" and not e.is_user_annotation
        ]
        busy, step = sum(e.device_time for e in events) / 1e3, 1e3 * (self._marks[1] - self._marks[0])
        return {
            "ms a batch": step / _TIMED_STEPS,
            "launches": len(events) / _TIMED_STEPS,
            "busy, %": 100 * busy / step,
        }


def training(clock: Clock) -> None:
    os.environ["FSR_NATIVE"] = SWITCHES[FAST]
    recipe = yaml.safe_load(_RECIPE.read_text())
    network = fsr.UnrolledADMM(**recipe["model"].pop("network")["init_args"])
    has_soap = find_spec("pytorch_optimizer") is not None
    module = SuperResolution(network, **recipe["model"], optimizer=None if has_soap else torch.optim.AdamW)
    size = {"batch_size": _BATCH, "steps_per_epoch": _WARM_STEPS + 2 * _TIMED_STEPS}
    degradations = Degradations(**recipe["data"].pop("degradations"))
    workers = max((os.cpu_count() or 1) - 2, 0)
    folder = tempfile.TemporaryDirectory()
    tifffile.imwrite(Path(folder.name, "astronaut.tif"), samples.astronaut())  # which needs no imagecodecs
    data = PictureData(folder.name, degradations=degradations, workers=workers, **recipe["data"] | size)
    trainer = Trainer(
        accelerator=DEVICE.type,
        devices=1,
        max_epochs=1,
        limit_val_batches=0,
        gradient_clip_val=recipe["trainer"]["gradient_clip_val"],
        callbacks=[busy := _Busy()],
        logger=False,
        default_root_dir=folder.name,  # or its weights would land in the checkout
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    with folder:
        trainer.fit(module, data)
    settings = {"batch": _BATCH, "optimiser": "SOAP" if has_soap else "AdamW, since SOAP is not installed"}
    show("A step of the shipped recipe; the target is 80% busy", [settings | busy.row()])
