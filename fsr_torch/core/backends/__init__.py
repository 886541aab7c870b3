"""Which back end computes: plain PyTorch, C++ or Triton. Nothing outside this folder asks which it is."""

import os
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from fsr_torch.core.backends.native import NativeBackend
from fsr_torch.core.backends.portable import Backend
from fsr_torch.core.backends.trial import tried_triton
from fsr_torch.native.library import library, switch
from fsr_torch.support.compat import is_exporting, is_plain, is_recording, is_transforming
from fsr_torch.support.streams import is_capturing

__all__ = ["PORTABLE", "Backend", "backend_for", "backend_on"]

PORTABLE = Backend()
_CPU = torch.device("cpu")
_LEAST_CAPABILITY = 8, 0

_native = cache(NativeBackend)
_on_cards: dict[torch.device, Backend] = {}


def backend_for(x: Tensor) -> Backend:
    """The fastest back end that may compute on x. A tracer or a recorder gets the portable one."""
    if torch.compiler.is_dynamo_compiling() or is_exporting() or not is_plain(x) or is_recording():
        return PORTABLE
    backend = backend_on(_CPU if x.is_cpu else x.device)
    return backend if x.dtype in backend.dtypes else PORTABLE


def backend_on(device: torch.device) -> Backend:
    """The back end of eager calls on that device."""
    if switch() is not None and os.environ["FSR_NATIVE"] == "triton" and _runs_triton(device):
        return _checked_triton(device)
    if device == _CPU and (found := library()) is not None:
        return _native(found)
    return PORTABLE


def _runs_triton(device: torch.device) -> bool:
    if device == _CPU:
        return os.environ.get("TRITON_INTERPRET") == "1"
    return _is_recent_nvidia_card(device)


@cache
def _is_recent_nvidia_card(device: torch.device) -> bool:
    if device.type != "cuda" or torch.version.hip or not torch.cuda.is_available():
        return False
    return find_spec("triton") is not None and torch.cuda.get_device_capability(device) >= _LEAST_CAPABILITY


def _checked_triton(device: torch.device) -> Backend:
    """The Triton back end if it agrees with the portable one there. That is tried at its first use."""
    if device not in _on_cards:
        if is_capturing() or is_transforming():  # the trial needs plain tensors, and waits for its result
            return PORTABLE
        _on_cards[device] = tried_triton(device) or PORTABLE
    return _on_cards[device]
