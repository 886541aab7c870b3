"""Read a blur kernel."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from torch import Tensor

from fsr_torch._files import write_whole
from fsr_torch.io import npy
from fsr_torch.io.files import read_pages
from fsr_torch.io.formats import FORMATS
from fsr_torch.io.picture import Array
from fsr_torch.io.tables import read_tables

WRITTEN = (".npy", ".tif", ".tiff", ".csv", ".txt")


def read_kernel(path: Path, index: int | None = None, axes: int = 2) -> Tensor:
    """A kernel with `axes` axes, scaled to sum to 1. `index` picks one from a file that holds several."""
    try:
        found = [kernel for array in _arrays(path) for kernel in _unstacked(array, axes)]
        if not found:
            raise ValueError("it holds no array of numbers; save the kernel as a matrix")
        if (index is None and len(found) > 1) or not 0 <= (index or 0) < len(found):
            count = f"{len(found)} kernel{'s' * (len(found) > 1)}"
            raise ValueError(f"it holds {count}; give --kernel-index from 0 to {len(found) - 1}")
        kernel = torch.from_numpy(np.array(found[index or 0], np.float64, order="C"))
        if not kernel.isfinite().all():
            raise ValueError("it holds NaN or infinite values; replace them")
        if kernel.sum().abs() <= 1e-6 * kernel.abs().sum():
            raise ValueError("it sums to zero, so it is no blur; expected weights with a positive sum")
    except ValueError as error:
        raise ValueError(f"kernel {path}: {error}") from None
    return (kernel / kernel.sum()).float()


def write_kernel(path: Path, kernels: Tensor) -> None:
    """(N, kh, kw), in a form that `read_kernel` reads without loss."""
    array, file = kernels.detach().cpu().float().numpy(), io.BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(file, array[0] if len(array) == 1 else array)
    elif path.suffix.lower() in (".tif", ".tiff"):
        tifffile.imwrite(file, array, photometric="minisblack", metadata=None)
    else:
        for kernel in array:
            np.savetxt(
                file, kernel, "%.8e", "," if path.suffix.lower() == ".csv" else " ", footer=" ", comments=""
            )
    write_whole(path, file.getbuffer())


def _arrays(path: Path) -> list[Array]:
    """In each, any axis beyond the kernel's own comes first."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return [npy.load(path)]
    if suffix == ".mat":
        arrays = [array for array in _matlab(path) if array.dtype.kind in "biufc" and array.size > 1]
        return [np.moveaxis(array, (0, 1), (-2, -1)) for array in arrays]
    if suffix in FORMATS:
        return [np.stack([page.colour[0].mean(0).numpy() for page in read_pages(path)])]
    return read_tables(path)


def _unstacked(array: Array, axes: int) -> Array:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"expected real numbers, got {array.dtype}")
    if array.ndim < axes or array.size == 0:
        shape = "(kh, kw)" if axes == 2 else "(kd, kh, kw) for a volume"
        raise ValueError(f"expected shape {shape}, or a stack of those; got {array.shape}")
    return array.reshape(-1, *array.shape[-axes:])


def _matlab(path: Path) -> list[Array]:
    """The arrays in every variable, cell and structure."""
    import h5py
    import scipy.io

    try:
        if not h5py.is_hdf5(path):
            return list(_nested([v for key, v in scipy.io.loadmat(path).items() if not key.startswith("__")]))
        with h5py.File(path) as file:  # version 7.3
            return list(_referenced(file, file))
    except (scipy.io.matlab.MatReadError, OSError, ValueError, IndexError, TypeError) as error:
        raise ValueError(f"it is truncated, or no MATLAB file ({error}); save it again") from None


def _nested(value: Any) -> Iterator[Array]:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield value
    elif isinstance(value, (np.ndarray, list, tuple)):
        for item in value.ravel("F").tolist() if isinstance(value, np.ndarray) else value:
            yield from _nested(item)


def _referenced(file: Any, node: Any) -> Iterator[Array]:
    if hasattr(node, "items"):
        children = [child for name, child in node.items() if not name.startswith("#")]
    elif node.dtype.hasobject:
        children = [file[reference] for reference in node[()].flat]
    else:
        children = []
        if node.ndim > 1 and node.attrs.get("MATLAB_class") != b"char":
            yield node[()].T  # MATLAB stores columns first
    for child in children:
        yield from _referenced(file, child)
