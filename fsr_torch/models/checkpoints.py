"""Read the tensors of a weight file or a checkpoint, without Lightning, and never run its code."""

import tarfile
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

HEADER = "fsr_torch"
"""The key under which a checkpoint holds a weight file's metadata."""
_WRAPPERS = ("params_ema", "params", "state_dict", "model_state_dict", "model", "net")
"""The keys under which other people's checkpoints hold their network, in the order of preference."""


def read_tensors(path: Path) -> tuple[dict[str, str], Mapping[str, Any]]:
    """The metadata, and the tensors, which may be nested. An error reads as a sentence about the file."""
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "pt") as file:
            return file.metadata() or {}, {key: file.get_tensor(key) for key in list(file.keys())}
    except SafetensorError:
        return {}, _unpickled(path)


def network_state(checkpoint: Mapping[str, Any], prefix: str) -> dict[str, Tensor]:
    state = checkpoint.get("state_dict", {})
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def unwrapped(stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """Somebody's `state_dict`, without a checkpoint around it or the prefix of `DataParallel`."""
    state = next((stored[key] for key in _WRAPPERS if isinstance(stored.get(key), Mapping)), stored)
    return {str(key).removeprefix("module."): value for key, value in state.items()}


def _unpickled(path: Path) -> Mapping[str, Any]:
    if _is_torchscript(path):
        raise ValueError(
            "it is TorchScript, which cannot be opened without running its code; "
            "if you trust it, store torch.jit.load(path).state_dict() and give that"
        )
    try:
        # Before 2.6, torch runs the code in its oldest format, a tar file, even with `weights_only`.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            stored = None if tarfile.is_tarfile(path) else torch.load(file, "cpu", weights_only=True)
    except (PermissionError, MemoryError):
        raise
    except Exception:  # a damaged pickle can fail in any way
        stored = None
    if not isinstance(stored, Mapping):
        raise ValueError(
            "it is no whole safetensors file, and as a torch file it is cut short or holds pickled code; "
            "fetch it again, or give a file that holds a state_dict alone"
        )
    return stored


def _is_torchscript(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith("/constants.pkl") for name in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError):
        return False
