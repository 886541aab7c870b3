"""Load pytorch-wavelets, whose release 1.3.0 needs some care.

It imports `pkg_resources`, which setuptools no longer has, and does not declare PyWavelets. It rounds filters
to the default dtype, so we call its one-dimensional filter banks with our own. It also grows odd sizes and
wraps short signals only once, which wavelet.py works around.
"""

import importlib
import sys
import threading
from functools import cache
from importlib import resources
from types import ModuleType

import numpy as np

from fsr_torch.support.optional import needed_for

_lock = threading.Lock()


@cache
def lowlevel() -> ModuleType:
    """The library's one-dimensional filter banks, which take our own float64 filters."""
    with _lock:
        # The stand-in lasts for this import alone. It works, since the library keeps the function.
        stand_in = ModuleType("pkg_resources")
        vars(stand_in)["resource_stream"] = lambda package, name: (resources.files(package) / name).open("rb")
        sys.modules.setdefault("pkg_resources", stand_in)
        try:
            with needed_for("Wavelet"):
                return importlib.import_module("pytorch_wavelets.dwt.lowlevel")
        finally:
            if sys.modules.get("pkg_resources") is stand_in:
                del sys.modules["pkg_resources"]


def orthogonal_filters(name: str) -> tuple[list[float], list[float]]:
    """The low-pass and high-pass synthesis filters of an orthogonal wavelet."""
    with needed_for("Wavelet"):
        import pywt

    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"wavelet must be a name such as 'haar', 'db4', 'sym8' or 'coif2', got {name!r}")
    wavelet = pywt.Wavelet(name)
    low = np.array(wavelet.rec_lo)
    overlaps = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    if not np.allclose(overlaps, np.eye(len(overlaps))[0], rtol=0, atol=1e-9):
        raise ValueError(
            f"wavelet {name!r} is not orthogonal; use 'haar' or one of the db, sym or coif families"
        )
    return wavelet.rec_lo, wavelet.rec_hi
