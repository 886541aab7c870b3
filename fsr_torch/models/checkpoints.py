"""The network inside a training checkpoint, read without Lightning."""

import pickle
from pathlib import Path
from typing import Any

import torch

from fsr_torch.models.weights import Stored, assemble

HEADER = "fsr_torch"
"""The key under which a checkpoint holds a weight file's metadata."""


def read_checkpoint(path: Path) -> Stored:
    try:
        checkpoint = torch.load(path, "cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError):  # torch's kinds
        raise ValueError(
            f"{path} is cut short, is no checkpoint, or holds pickled code; give a .ckpt file from training"
        ) from None
    if not isinstance(checkpoint, dict) or not checkpoint.get(HEADER):
        raise ValueError(
            f"{path} does not describe its network; only a PriorNet or UnrolledADMM with the built-in "
            "priors, trained by SuperResolution, can be exported"
        )
    return network_in(checkpoint)


def network_in(checkpoint: dict[str, Any]) -> Stored:
    tensors = {key.removeprefix("network."): value for key, value in checkpoint["state_dict"].items()}
    return assemble(checkpoint[HEADER], tensors)
