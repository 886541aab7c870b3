"""`fsr upscale` on a band of Sentinel-2's size: its peak memory, and its time on one worker and on two."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import typer
from distributed import LocalCluster
from skimage import data

from benchmarks.timing import machine, show

BAND, TILE = 10_980, 512


def write_band(path: Path, side: int) -> Path:
    """A photograph again and again, mirrored, in the counts of a 16-bit sensor with a little noise."""
    photograph = data.astronaut()[..., 1].astype(np.uint16) * 37 + 500
    photograph += np.random.default_rng(0).integers(0, 30, photograph.shape, np.uint16)

    def tiles() -> Iterator[Any]:
        for i, j in np.ndindex((math.ceil(side / TILE),) * 2):
            yield photograph[:: (-1) ** i, :: (-1) ** j]

    tifffile.imwrite(path, tiles(), shape=(side, side), dtype=np.uint16, tile=(TILE, TILE), bigtiff=True)
    return path


def measured(source: Path, output: str, side: int, *options: str) -> dict[str, float]:
    """One run at ×2, in a process of its own."""
    line = [sys.executable, "-m", "fsr_torch", "upscale", str(source), "-s", "2", "--device", "cpu", *options]
    start = time.perf_counter()
    process = subprocess.Popen([*line, "-o", str(source.with_name(output))], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise RuntimeError(f"{line} ended with status {status}")
    row = {
        "s": seconds,
        "s per megapixel": seconds / (4 * side**2 / 1e6),
        "peak, GB": usage.ru_maxrss * 1024e-9,
    }
    print(output, row, flush=True)
    return row


def main(tenfold_method: str = "l2") -> None:
    """Ten bands would take `unrolled` 40 minutes on two cores, so they take that method."""
    print(machine())
    tenth, tenfold = round(BAND / 10**0.5), round(BAND * 10**0.5)
    with tempfile.TemporaryDirectory() as folder:
        small, band, large = (
            write_band(Path(folder, f"{side}.tif"), side) for side in (tenth, BAND, tenfold)
        )
        rows = {
            "a tenth of the band, in memory": measured(small, "memory.tif", tenth),
            "the band, TIFF to TIFF": measured(band, "band.tif", BAND),
        }
        for name, source, side in (("the band", band, BAND), ("ten bands", large, tenfold)):
            rows[f"{name}, {tenfold_method}, to Zarr"] = measured(
                source, f"{side}.zarr", side, "--method", tenfold_method
            )
        # Last, since a cluster leaves its workers' settings in this process's environment.
        for count in (1, 2):
            options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
            with LocalCluster(n_workers=count, threads_per_worker=1, **options) as cluster:
                row = measured(small, f"{count}.zarr", tenth, "--scheduler", cluster.scheduler_address)
            rows[f"a tenth, on {count} workers of one thread; the client's memory"] = row
    show("Rasters at ×2", [{"run": name, **row} for name, row in rows.items()], ".3f")


if __name__ == "__main__":
    typer.run(main)
