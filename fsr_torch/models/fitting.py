"""Refuse a state of another architecture, and name the constructor that takes it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch.models.unet import UNet


def check_state(model: nn.Module, state: Mapping[str, Any], prefix: str, dual: bool | None = None) -> None:
    """The model's tensors follow `prefix` in the state. `dual` is the stored network's, if that is known."""
    stored = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
    own = _arguments(model.state_dict(), getattr(model, "dual", None))
    found = _arguments(stored, own.get("dual") if dual is None else dual)
    if different := [name for name in found if own.get(name, found[name]) != found[name]]:
        has = ", ".join(f"{name}={own[name]}" for name in different)
        needs = ", ".join(f"{name}={value}" for name, value in found.items())
        raise RuntimeError(
            f"the state does not fit a network with {has}; "
            f"load it into {type(model).__name__}({'' if 'widths' in found else '…, '}{needs})"
        )


def _arguments(state: Mapping[str, Tensor], dual: bool | None) -> dict[str, Any]:
    """Those of the constructor that the state shows. It shows few if it is damaged or only a part."""
    if "prior.head.weight" in state:
        return _unet_arguments(state, "prior.")
    found: dict[str, Any] = {} if dual is None else {"dual": dual}
    if (bias := state.get("penalties.factors.2.bias")) is not None:  # it has three for each data step
        found["stages"] = len(bias) // 3 - 1
    if any(key.startswith("penalties.") for key in state):
        found["keep_flat"] = "flat_slope" in state
    if sizes := _unet_arguments(state, "priors.0."):
        found |= sizes | {"memory": any(".recall." in key for key in state)}
    return found


def _unet_arguments(state: Mapping[str, Tensor], prefix: str) -> dict[str, Any]:
    """The widths and blocks, if the tensors after the prefix are exactly those of a built-in U-Net."""
    unet = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
    if "head.weight" not in unet or "film.0.weight" not in unet:
        return {}
    widths = [
        len(unet["head.weight"]),
        *[len(v) for key, v in sorted(unet.items()) if key.startswith("down.")],
    ]
    blocks = [
        sum(key.startswith((f"before.{i}.", f"after.{i}.")) and ".first." in key for key in unet)
        for i in range(len(widths))
    ]
    with torch.device("meta"):  # draws no random numbers
        expected = UNet(widths, blocks).state_dict()
    return {"widths": tuple(widths), "blocks": tuple(blocks)} if expected.keys() == unet.keys() else {}
