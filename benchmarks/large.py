"""`fsr upscale` and `fsr fuse` on pictures of real sizes: time and peak memory of the whole process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from PIL import Image
from skimage import data

import fsr_torch as fsr
from benchmarks.timing import machine, per_megapixel, show

_PICTURES = ((1, 960, 540, 4), (1, 1920, 1080, 4), (1, 4000, 3000, 2))
_BURSTS = ((4, 960, 540, 2), (8, 960, 540, 2), (8, 1920, 1080, 2))
"""Frames, width, height and scale."""


def write(folder: str, count: int, width: int, height: int) -> list[str]:
    """A mirrored photograph; for a burst, shifted and reduced."""
    factor = 1 if count == 1 else 2
    sides = (0, factor * height + 16 - 512), (0, factor * width + 16 - 512), (0, 0)
    scene, paths = Image.fromarray(np.pad(data.astronaut(), sides, "symmetric")), []
    for k, (left, top) in enumerate(np.random.default_rng(0).uniform(0, 16, (count, 2)) * (count > 1)):
        box = left, top, left + factor * width, top + factor * height
        paths.append(str(Path(folder, f"{k}.png")))
        scene.resize((width, height), Image.Resampling.BICUBIC, box).save(paths[-1], compress_level=1)
    return paths


def main(
    method: Annotated[str | None, typer.Option()] = None,
    device: str = "cpu",
    fuse: Annotated[bool, typer.Option(help="Bursts in place of single pictures.")] = False,
) -> None:
    print(machine())
    rows: list[dict[str, Any]] = []
    for count, width, height, scale in _BURSTS if fuse else _PICTURES:
        with tempfile.TemporaryDirectory() as folder:
            job = ["fuse" if fuse else "upscale", *write(folder, count, width, height)]
            options = ["-s", str(scale), "--device", device, *(["--method", method] if method else [])]
            command = [sys.executable, "-m", "fsr_torch", *job, "-o", str(Path(folder, "out.png")), *options]
            start = time.perf_counter()
            _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
            if status:
                raise typer.Exit(1)
            seconds, megapixels = time.perf_counter() - start, width * height * scale**2 / 1e6
        peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        times = {"s": seconds, "s per output megapixel": seconds / megapixels}
        if not fuse and method is None:
            times["the network alone"] = per_megapixel({"": fsr.pretrained().to(device)}, scale, device)[""]
        rows.append({"input": f"{count} of {width}×{height}", "scale": scale, **times, "peak GB": peak})
    show("Large pictures", rows, ".2f")


if __name__ == "__main__":
    typer.run(main)
