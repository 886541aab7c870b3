"""NumPy arrays as pictures: (H, W), (H, W, C), (D, H, W) or (D, H, W, C), where C is at most 4."""

from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fsr_torch.io.picture import Admit, Array, Picture, plain, white


def load(path: Path) -> Array:
    """Mapped, so that no memory is taken yet. Pickled objects are refused."""
    try:
        return np.lib.format.open_memmap(path, "r")
    except ValueError as error:
        raise ValueError(f"it is truncated, or no .npy file of numbers ({error}); save it again") from None


def read(path: Path, admit: Admit) -> list[Picture]:
    array = load(path)
    channels = array.ndim > 2 and array.shape[-1] <= 4
    if array.ndim - channels not in (2, 3) or array.size == 0:
        raise ValueError(
            f"its shape is {array.shape}; expected (H, W) or (D, H, W), with up to 4 channels as a last axis"
        )
    stacked = array.ndim - channels == 3
    pages = array if stacked else array[None]
    admit([(pages.shape[1], pages.shape[2])] * len(pages))
    alpha = channels and array.shape[-1] in (2, 4)
    if alpha and array.dtype.kind in "if":  # any other values are data
        alpha = 0 <= array[..., -1].min() <= array[..., -1].max() <= white(array.dtype)
    notes = {"npy": (stacked, channels)}
    return [Picture(plain(np.array(page)), bool(alpha), notes=notes) for page in pages]


def write(file: BinaryIO, pages: Sequence[Picture]) -> None:
    if len({(page.samples.shape, page.samples.dtype) for page in pages}) > 1:
        raise ValueError("an array cannot hold pages that differ in size or depth; write a .tif file")
    stacked, channels = pages[0].notes.get("npy", (False, False))
    array = np.stack([page.samples for page in pages]) if stacked or len(pages) > 1 else pages[0].samples
    np.save(file, array if channels or array.shape[-1] > 1 else array[..., 0])
