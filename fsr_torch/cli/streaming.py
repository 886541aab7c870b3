"""Which files `fsr upscale` reads in windows and writes in tiles."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from tifffile import TiffFile

from fsr_torch.cli.upscale import Settings
from fsr_torch.io.formats import format_of, is_zarr
from fsr_torch.io.signatures import kind_of
from fsr_torch.io.tiff_windows import has_windows
from fsr_torch.support.tensors import Size

_LARGE = 100_000_000
"""Pixels of the result, all pages counted. Below that, one process holds it with ease."""
_ONLY_THESE = "only Zarr stores, and TIFFs of one array without palette, opacity or mask, are read in windows"


@dataclass(frozen=True)
class Streaming:
    settings: Settings
    scheduler: str | None
    axes: str | None

    def takes(self, source: Path, target: Path) -> bool:
        is_asked_for = is_zarr(source) or is_zarr(target) or self.scheduler is not None
        pixels = self._pixels(source)
        if not is_asked_for and (pixels or 0) <= _LARGE:
            return False
        if pixels is None and not is_zarr(source):
            reason = _ONLY_THESE
        elif not is_zarr(target) and format_of(target).name != "TIFF":
            reason = "only .tif and .zarr are written in tiles"
        elif option := self.settings.needs_whole_pictures():
            reason = f"{option} needs the whole picture in memory"
        elif not all(map(find_spec, ("dask", "zarr"))):
            reason = "Zarr and clusters need the extra 'dask'; install it with pip install '.[dask]'"
        else:
            return True
        if is_asked_for:
            raise ValueError(reason)
        return False

    def run(self, source: Path, target: Path, admit: Callable[[list[tuple[int, int]]], object]) -> Size:
        """Returns the result's shape, (*stack, H, W, samples)."""
        from fsr_torch.dask.files import Run, open_raster, stream

        options, device = self.settings.for_streaming()
        raster = open_raster(source, self.axes, admit)
        name = f"{_fingerprint(source)} {self.axes} {self.settings.fingerprint()}"
        shape = stream(raster, target, Run(options, device, self.scheduler, name))
        if self.scheduler is None:
            self.settings.tell_of_device()
        return shape

    def _pixels(self, source: Path) -> float | None:
        """Of the result. None unless it is a TIFF that can be read in windows."""
        if not source.is_file() or kind_of(source) != "TIFF":
            return None
        try:
            with TiffFile(source) as file:
                samples = file.series[0].size / file.series[0].keyframe.samplesperpixel
                return samples * math.prod(self.settings.model.scales) if has_windows(file) else None
        except Exception:  # the usual reader will say what is wrong
            return None


def _fingerprint(source: Path) -> str:
    """It changes with any of the input's files."""
    digest = hashlib.sha256(bytes(source.resolve()))
    for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
        digest.update(f"{path.stat().st_size} {path.stat().st_mtime_ns}".encode())
    return digest.hexdigest()
