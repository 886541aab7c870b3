"""NIfTI, through nibabel. Its first three axes are the columns, rows and pages."""

import gzip
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fsr_torch.io.axes import joined, split_pages
from fsr_torch.io.calibration import METRES, Calibration
from fsr_torch.io.picture import Picture, Request, extra, plain


def read(path: Path, request: Request) -> list[Picture]:
    nibabel = extra("nibabel", "nifti", "NIfTI")
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    with (
        gzip.open(path) if zipped else path.open("rb") as stream,
        nibabel.imageglobals.LoggingOutputSuppressor(),
    ):
        kind = nibabel.Nifti2Image if stream.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
        stream.seek(0)
        image = kind.from_stream(stream)
        header, shape = image.header, image.shape
        if not 2 <= len(shape) <= 5 or min(shape) < 1:
            raise ValueError(f"its shape is {shape}; expected two to five axes")
        request.admit([(shape[1], shape[0])] * min(int(np.prod(shape[2:], dtype=float)), 10**7))
        array = np.asanyarray(image.dataobj)  # with its slope and intercept applied
    if array.dtype != header.get_data_dtype() and header.get_data_dtype().itemsize <= 2:
        array = array.astype(np.float32)
    pages, stack = split_pages(array.T, "CTZYX"[-len(shape) :])
    sizes, unit = [float(size) for size in header.get_zooms()], header.get_xyzt_units()[0]
    affines = header.get_qform(), header.get_sform() if header["sform_code"] else image.affine
    where = Calibration(
        (sizes[1], sizes[0]),
        sizes[2] if sizes[2:] else None,
        unit if unit in METRES else "mm",
        affines=affines,
    )
    return [
        Picture(plain(page), stack=stack, calibration=where, notes={"nifti": (kind, header)})
        for page in pages
    ]


def write(file: BinaryIO, pages: Sequence[Picture], zipped: bool) -> None:
    nibabel, first = extra("nibabel", "nifti", "NIfTI"), pages[0]
    (array, axes), where = joined(pages), first.calibration
    axes = axes.replace("Q", "Z").replace("I", "Z")
    if array.shape[-1] > 1 or len(set(axes)) < len(axes):
        raise ValueError("a NIfTI file cannot hold these colours, bands or axes; write a .tif file")
    order = "XYZTC"[: max("XYZTC".index(axis) for axis in axes) + 1]
    missing = "".join(axis for axis in order if axis not in axes)
    array = array.reshape(*array.shape[:-1], *[1] * len(missing)).transpose(
        *map((axes + missing).index, order)
    )
    array = array.astype(np.float32) if array.dtype == np.float16 else array
    kind, header = first.notes.get("nifti", (nibabel.Nifti1Image, None))
    image: Any = kind(array, None, header, dtype=array.dtype)
    if header is None:
        unit = METRES.get(where.unit or "", 1e-3) / 1e-3
        sizes = [size * unit if size else 1 for size in (*(where.pixel or (None, None))[::-1], where.depth)]
        image.header.set_xyzt_units("mm")
    qform, sform = where.affines or [np.diag([*sizes, 1])] * 2
    image.set_qform(qform, 0 if header is None else int(header["qform_code"]))
    image.set_sform(
        sform,
        2 if header is None or not header["qform_code"] + header["sform_code"] else int(header["sform_code"]),
    )
    file.write(gzip.compress(image.to_bytes(), 6, mtime=0) if zipped else image.to_bytes())
