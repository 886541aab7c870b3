"""Where a command computes, and where it goes when that device runs out of memory."""

import os
import warnings

import torch

from fsr_torch.cli.messages import say
from fsr_torch.native.library import trouble
from fsr_torch.native.loading import slower_form
from fsr_torch.support.devices import best_device

CPU = torch.device("cpu")


def open_device(name: str) -> torch.device:
    """ "auto" is the GPU that is there, if it works, and otherwise the CPU."""
    if name == "auto":
        try:
            return open_device(best_device())
        except ValueError as error:
            say(f"warning: {str(error).removesuffix('; try cpu')}; using the CPU")
            return open_device("cpu")
    if name == "cuda" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        name = f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # torch's kinds, by device
        raise ValueError(f"--device {name} cannot be used ({str(error).splitlines()[0]}); try cpu") from None
    device = torch.device(name)
    if device.type == "cpu" and os.environ.get("RANK", "0") == "0":
        _tell_of_slower_form()
    return device


def described(device: torch.device) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def _tell_of_slower_form() -> None:
    """pip hides the build's own warning."""
    with warnings.catch_warnings(action="ignore"):  # which loading may give too
        reason = trouble()
    if reason:
        say(f"warning: {slower_form(reason)}")
