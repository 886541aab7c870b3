"""The network of a checkpoint, for `load_from_checkpoint`."""

import inspect
import sys
from collections.abc import Mapping
from typing import Any

from torch import nn

from fsr_torch.models.weights import network_in

NETWORK_CLASS = "network_class"
"""The key under which a checkpoint holds the module and the name of its network's class."""


def class_name(network: nn.Module) -> list[str]:
    return [type(network).__module__, type(network).__qualname__]


def rebuilt(checkpoint: Mapping[str, Any]) -> nn.Module:
    """One of ours, one from `pretrained`, or a user's whose class is imported and takes no arguments."""
    module, name = checkpoint.get(NETWORK_CLASS, ("", "network"))
    kind = getattr(sys.modules.get(module), name, None)
    if isinstance(kind, type) and issubclass(kind, nn.Module) and not _arguments_of(kind):
        return kind()
    try:
        return network_in(checkpoint)
    except ValueError:
        raise ValueError(
            f"the checkpoint holds the tensors of your {name}, but not how to build it; "
            "build it, and call load_from_checkpoint(path, network=yours)"
        ) from None


def _arguments_of(kind: type[nn.Module]) -> list[str]:
    return [] if kind.__init__ is nn.Module.__init__ else list(inspect.signature(kind).parameters)
