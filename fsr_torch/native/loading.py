"""Find the build of the C++ files that suits this processor, and threads for it."""

import ctypes
import os
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

from fsr_torch.native import source

BUILDS = ("generic", "avx2", "avx512")
"""In the order of `fsr_level`."""
_REMEDY = "install fsr-torch again, with a C++ compiler or with access to PyPI; pip's -v shows the build"
_OPENMP_HOLDERS = "*torch_cpu.*", "libiomp5md.dll"
"""In torch's `lib`. On Windows a library does not show the symbols of those that it loads."""


class Loaded(NamedTuple):
    library: ctypes.CDLL | None
    trouble: str = ""
    """Why there is none, unless the user asked for none."""


@cache
def load(choice: str) -> Loaded:
    """`choice` is the value of FSR_NATIVE."""
    if choice == "0":
        return Loaded(None)
    if choice in ("", "1", "triton", *BUILDS):
        return _best(BUILDS.index(choice) if choice in BUILDS else len(BUILDS))
    if not Path(choice).is_file():
        raise ValueError(
            f"FSR_NATIVE must be 0, 1, triton, one of {BUILDS} or a library's path; got {choice!r}"
        )
    library = ctypes.CDLL(choice)
    # A library that was compiled by hand has no hash.
    return Loaded(library) if _hash_of(library) in (0, source.source_hash()) else _outdated(library)


def _best(most: int) -> Loaded:
    paths = [source.FOLDER / source.file_name(build, os.name == "nt") for build in BUILDS]
    if not paths[0].exists():
        return Loaded(None, f"the native kernel is not built; {_REMEDY}")
    try:
        level = min(ctypes.CDLL(str(paths[0])).fsr_level(), most)
        library = ctypes.CDLL(str([path for path in paths[: level + 1] if path.exists()][-1]))
    except (OSError, AttributeError) as error:  # it was built for another system
        return Loaded(None, f"the native kernel does not load ({error}); {_REMEDY}")
    return Loaded(library) if _hash_of(library) == source.source_hash() else _outdated(library)


def _hash_of(library: ctypes.CDLL) -> int | None:
    return library.fsr_source_hash() if hasattr(library, "fsr_source_hash") else None


def _outdated(library: ctypes.CDLL) -> Loaded:
    """As after a pull into an editable install. Its structs may no longer be the ones that Python packs."""
    trouble = f"{library._name} was built from other C++ files than those beside it; install fsr-torch again"
    warnings.warn(slower_form(trouble), stacklevel=1)
    return Loaded(None, trouble)


def slower_form(trouble: str) -> str:
    return f"the CPU runs the slower, portable form, since {trouble}"


@cache
def torchs_launcher() -> int | None:
    """`GOMP_parallel` of the OpenMP runtime that torch has loaded, if it has one with that function."""
    folder = Path(torch.__file__).parent / "lib"
    for path in (path for pattern in _OPENMP_HOLDERS for path in sorted(folder.glob(pattern))):
        try:
            loaded = ctypes.CDLL(str(path))
            return ctypes.cast(loaded.GOMP_parallel, ctypes.c_void_p).value
        except (OSError, AttributeError):
            continue
    return None
