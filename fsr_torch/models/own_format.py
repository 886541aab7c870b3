"""Our own weight files: safetensors, with a format version and the architecture in the metadata."""

import json
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from fsr_torch.models.checkpoints import read_tensors
from fsr_torch.models.estimator import BlurEstimator
from fsr_torch.models.light.network import LightNet
from fsr_torch.models.networks import PriorNet, UnrolledADMM
from fsr_torch.models.unet import UNet

M = TypeVar("M", bound=nn.Module)
Own = PriorNet | UnrolledADMM | LightNet | BlurEstimator

_FORMATS = ("1", "2")
"""Those that are read. The last is written, and adds the estimator, `memory` and `keep_flat`."""
_SHIPPED = Path(__file__).parent / "shipped"
_CLASSES = {kind.__name__: kind for kind in (PriorNet, UnrolledADMM, LightNet, BlurEstimator)}


def shipped(name: str) -> Any:
    """The network of that name that comes with the package."""
    return assemble(*read_tensors(_SHIPPED / f"{name}.safetensors"))


@cache
def shipped_helper(name: str, kind: Any, dtype: torch.dtype, device: torch.device) -> Any:
    """One frozen copy for all calls of `upscale`. Its class builds it without arguments."""
    with torch.inference_mode(False):
        _, tensors = read_tensors(_SHIPPED / f"{name}.safetensors")
        return filled_with(tensors, kind).requires_grad_(False).to(dtype).to(device)


def metadata(model: nn.Module) -> dict[str, str] | None:
    """What `assemble` needs beside the tensors, unless the model holds a user's code."""
    architecture: dict[str, Any] = {"class": type(model).__name__}
    if type(model) is BlurEstimator:
        return _header(architecture | {"widths": model.widths, "hidden": model.hidden})
    if type(model) is LightNet:
        return _header(architecture | {"stages": model.stages, "width": model.width})
    if type(model) is PriorNet:
        priors = [model.prior]
    elif type(model) is UnrolledADMM and len(priors := list(model.priors)) == model.stages:
        if model.mu is not None or model.fidelity is not None:
            return None
        architecture |= {"stages": model.stages, "dual": model.dual}
        architecture |= {name: True for name in ("memory", "keep_flat") if getattr(model, name)}
    else:
        return None
    sizes = [{"widths": p.widths, "blocks": p.blocks} if type(p) is UNet else None for p in priors]
    if sizes[0] is None or any(size != sizes[0] for size in sizes):
        return None
    if [p.recalls for p in priors] != [k > 0 and "memory" in architecture for k in range(len(priors))]:
        return None
    return _header(architecture | sizes[0])


def _header(architecture: dict[str, Any]) -> dict[str, str]:
    return {"format_version": _FORMATS[-1], "architecture": json.dumps(architecture)}


def assemble(header: Mapping[str, str], tensors: Mapping[str, Tensor]) -> Own:
    if "format_version" not in header:
        raise ValueError("it does not say which network it holds; write it with fsr.save_weights")
    if header["format_version"] not in _FORMATS:
        raise ValueError(
            f"its format is {header['format_version']} and this release reads up to {_FORMATS[-1]}; "
            "upgrade fsr-torch"
        )

    def build() -> Own:
        arguments = json.loads(header["architecture"])
        return _CLASSES[arguments.pop("class")](**arguments)

    return filled_with(tensors, build)


def filled_with(tensors: Mapping[str, Tensor], build: Callable[[], M]) -> M:
    """The network that `build` makes, with those tensors and in evaluation mode."""
    try:
        with torch.device("meta"):  # draws no random numbers, and takes no memory before shapes are checked
            model = build()
        model.load_state_dict({key: value.clone() for key, value in tensors.items()}, assign=True)
    except (AttributeError, KeyError, TypeError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise ValueError(
            f"its tensors and architecture do not fit ({reason}); fetch or export it again"
        ) from None
    return model.eval()
