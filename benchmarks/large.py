"""`fsr upscale` on pictures of real sizes: time and peak memory of the whole process."""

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

from benchmarks.timing import machine, show

_CASES = ((960, 540, 4), (1920, 1080, 4), (4000, 3000, 2))


def main(method: Annotated[str | None, typer.Option()] = None, device: str = "cpu") -> None:
    print(machine())
    rows: list[dict[str, Any]] = []
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.png"), Path(folder, "out.png")
        for width, height, scale in _CASES:
            sides = (0, height - 512), (0, width - 512), (0, 0)
            Image.fromarray(np.pad(data.astronaut(), sides, "symmetric")).save(source)
            options = ["-s", str(scale), "--device", device, *(["--method", method] if method else [])]
            command = [sys.executable, "-m", "fsr_torch", "upscale", str(source), "-o", str(target), *options]
            start = time.perf_counter()
            _, status, usage = os.wait4(subprocess.Popen([*command, "--overwrite"]).pid, 0)
            if status:
                raise typer.Exit(1)
            seconds, megapixels = time.perf_counter() - start, width * height * scale**2 / 1e6
            peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
            times = {"s": seconds, "s per output megapixel": seconds / megapixels}
            rows.append({"input": f"{width}×{height}", "scale": scale, **times, "peak GB": peak})
    show("Large pictures", rows, ".2f")


if __name__ == "__main__":
    typer.run(main)
