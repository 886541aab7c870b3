"""`fsr upscale` with only a file and a scale, on Set14 reduced in ways that it is not told of."""

import io
import tempfile
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

import typer
from PIL import Image

from benchmarks.data import Data, folder
from benchmarks.timing import show
from fsr_torch.cli import app
from fsr_torch.io.files import read_colour
from fsr_torch.metrics import bt601_luma, psnr

_WAYS = {
    "Lanczos": (Image.Resampling.LANCZOS, "png"),
    "box": (Image.Resampling.BOX, "png"),
    "bicubic, JPEG 85": (Image.Resampling.BICUBIC, "jpg"),
}


def _decibels(path: Path, truth: Path) -> float:
    return psnr(bt601_luma(read_colour(path)), bt601_luma(read_colour(truth)))


def main(data: Data, keep: Path | None = None) -> None:
    """--keep names a folder for the results, to look at."""
    rows: list[dict[str, Any]] = []
    with tempfile.TemporaryDirectory() as temporary:
        place = keep or Path(temporary)
        place.mkdir(parents=True, exist_ok=True)
        for (way, (resampling, suffix)), scale in product(_WAYS.items(), (2, 4)):
            plain, gains = [], []
            for truth in folder(data, "set14", scale):
                stem, image = f"{truth.stem}-{way.split()[0].strip(',')}-x{scale}", Image.open(truth)
                small, bicubic, ours = (place / f"{stem}{end}" for end in (f".{suffix}", "-b.png", "-o.png"))
                image.resize((image.width // scale, image.height // scale), resampling).save(
                    small, quality=85
                )
                Image.open(small).resize(image.size).save(bicubic)
                with redirect_stdout(io.StringIO()):
                    line = ["upscale", str(small), "-s", str(scale), "-o", str(ours), "--overwrite"]
                    app(line, standalone_mode=False)
                plain.append(_decibels(bicubic, truth))
                gains.append(_decibels(ours, truth) - plain[-1])
            figures = {"bicubic": fmean(plain), "mean gain": fmean(gains), "least gain": min(gains)}
            rows.append({"reduced by": way, "scale": scale, **figures})
    show("PSNR of luma in dB, borders included", rows, ".2f")


if __name__ == "__main__":
    typer.run(main)
