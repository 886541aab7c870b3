"""Undo a raster's JPEG compression window by window, as `upscale` does for a picture in memory."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fsr_torch.dask.workers import one_thread_of_many, own_device
from fsr_torch.io.jpeg import compression_of, jpeg_error
from fsr_torch.io.picture import Array, Picture
from fsr_torch.models.quantization import Compression
from fsr_torch.restore.jpeg import dequantized
from fsr_torch.restore.options import Options
from fsr_torch.restore.pictures import noise_with, stacked

_WINDOW = 1024
"""The side of the window that shows the compression. It is a whole number of blocks."""
_MARGIN = 64
"""The samples beyond a window that are restored with it."""


def without_compression(windows: Any, page: Picture, options: Options, device: str) -> tuple[Any, Options]:
    """The windows and options to restore with. In a volume, the compression's error counts as noise."""
    *stack, height, width, _ = windows.shape
    if page.samples.dtype != np.uint8:
        return windows, options
    starts = (n // 2 // _WINDOW * _WINDOW for n in (height, width))
    window = *[slice(0, 1)] * len(stack), *[slice(start, start + _WINDOW) for start in starts], slice(None)
    middle = replace(page, samples=windows[window][(0,) * len(stack)])
    if len(options.scale) == 2 and (compression := compression_of(middle)) is not None:  # type: ignore[arg-type]
        undone = _Dequantized(windows, page.colours, page.nodata, compression, device)
        return undone, replace(options, undone=undone.restored(middle.samples, compression)[1])
    if options.noise is None and (error := jpeg_error(middle)):
        return windows, replace(options, noise=noise_with(error, middle.colour))
    return windows, options


@dataclass(frozen=True)
class _Dequantized:
    """Reads windows of one page each, on the 0–1 scale and with NaN where a sample is missing."""

    windows: Any
    colours: int
    nodata: float | None
    compression: Compression
    device: str

    def __getitem__(self, window: Any) -> Array:
        *stack, rows, columns, channels = window
        top, left = max(rows.start - _MARGIN, 0), max(columns.start - _MARGIN, 0)
        wider = slice(top, rows.stop + _MARGIN), slice(left, columns.stop + _MARGIN)
        down, across = self.compression.corner
        samples = self.windows[(*stack, *wider, channels)][(0,) * len(stack)]
        pixels, _ = self.restored(samples, self.compression._replace(corner=(down - top, across - left)))
        kept = pixels[0, :, rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
        return kept.movedim(0, 2).numpy()[(None,) * len(stack)]

    def restored(self, samples: Array, compression: Compression) -> tuple[Tensor, Tensor]:
        """The pixels (1, C, H, W), and how far their colour has moved, as from `dequantized`."""
        pixels, known = stacked([Picture(samples, nodata=self.nodata)], together=False)
        with one_thread_of_many(), torch.no_grad():
            colour, moved = dequantized(pixels[:, : self.colours].to(own_device(self.device)), compression)
        pixels[:, : self.colours] = colour.cpu()
        return pixels if known is None else pixels.masked_fill(~known, torch.nan), moved.cpu()
