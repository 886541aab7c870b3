"""Weight files. Ours are safetensors, with a format version and the architecture in the metadata."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from fsr_torch.models.checkpoints import HEADER, network_state, read_tensors
from fsr_torch.models.consistent import Consistent
from fsr_torch.models.estimator import BlurEstimator
from fsr_torch.models.foreign import Upscaler
from fsr_torch.models.networks import PriorNet, UnrolledADMM
from fsr_torch.models.unet import UNet
from fsr_torch.support.files import write_whole
from fsr_torch.support.names import FOR_MOSAICS, SHIPPED

Network = PriorNet | UnrolledADMM | Consistent
Stored = Network | BlurEstimator

_FORMATS = ("1", "2")
"""The second adds the estimator and these arguments. A file has the first that can describe it."""
_ADDED = ("memory", "keep_flat")
_CLASSES = {kind.__name__: kind for kind in (PriorNet, UnrolledADMM, BlurEstimator)}
_SHIPPED = Path(__file__).parent / "shipped"


def pretrained(name: str | os.PathLike[str] = "unrolled") -> Network:
    """Load a trained network, on the CPU and in evaluation mode. No pickled code is run.

    Args:
        name: "unrolled" (the best), "prior" (one network, then one solve), "mosaic" (for operators that end
            in a Bayer `Mosaic`), or a file: one from `save_weights`, a training checkpoint, or an upscaler
            that spandrel opens, which comes within a `Consistent`.

    Example:
        >>> model, op = fsr.pretrained("unrolled"), fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 2)
        >>> with torch.no_grad():
        ...     model(torch.rand(1, 1, 16, 16), op, noise=0.01).shape
        torch.Size([1, 1, 32, 32])
    """
    path = _SHIPPED / f"{name}.safetensors" if name in (*SHIPPED, FOR_MOSAICS) else Path(name)
    if not path.is_file():
        raise FileNotFoundError(
            f"no weights named {str(name)!r}; expected 'unrolled', 'prior', 'mosaic' or a file"
        )
    if isinstance(model := load(path), BlurEstimator):
        raise ValueError(f"{path} holds a blur estimator; pass it as the estimator, not as the weights")
    return model


def load_estimator(path: str | os.PathLike[str] | None) -> BlurEstimator:
    """None is the shipped one."""
    if not isinstance(model := load(Path(path or _SHIPPED / "estimator.safetensors")), BlurEstimator):
        raise ValueError(f"{path} holds a {type(model).__name__}, no blur estimator; pass it as the weights")
    return model


def load(path: Path) -> Stored:
    try:
        header, state = read_tensors(path)
        if header.get("format_version") or "penalties.factors.0.weight" in state:
            return assemble(header, state)
        return network_in(state)
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None


def network_in(checkpoint: Mapping[str, Any]) -> Stored:
    """That of one of our checkpoints, or of anybody else's state."""
    if checkpoint.get(HEADER):
        return assemble(checkpoint[HEADER], network_state(checkpoint, "network."))
    if HEADER in checkpoint and not (checkpoint := network_state(checkpoint, "network.network.model.")):
        raise ValueError(
            "it does not describe its network, which has a module of your own; "
            "build that network, and load the checkpoint's state_dict into it"
        )
    upscaler = Upscaler(checkpoint)
    return Consistent(upscaler, channels=upscaler.channels).eval()


def save_weights(model: Stored, path: str | os.PathLike[str]) -> None:
    """Write a file for `pretrained` and `fsr upscale --weights`. The priors must be the built-in ones.

    Of an upscaler that `pretrained` opened, it writes the network alone, which spandrel opens too.
    """
    from safetensors.torch import save

    if not can_save(model):
        raise ValueError(
            f"a weight file cannot describe this {type(model).__name__}, only a PriorNet or UnrolledADMM "
            "with the built-in priors, or a network from fsr.pretrained; store model.state_dict() instead"
        )
    state = model.get_submodule("network.model" if isinstance(model, Consistent) else "").state_dict()
    tensors = {key: value.cpu().clone(memory_format=torch.contiguous_format) for key, value in state.items()}
    write_whole(Path(path), save(tensors, metadata(model)))


def can_save(model: nn.Module) -> bool:
    return isinstance(model.network, Upscaler) if type(model) is Consistent else metadata(model) is not None


def metadata(model: nn.Module) -> dict[str, str] | None:
    """What `assemble` needs beside the tensors, unless the model holds a user's code."""
    architecture: dict[str, Any] = {"class": type(model).__name__}
    if type(model) is BlurEstimator:
        return _header(architecture | {"widths": model.widths, "hidden": model.hidden})
    if type(model) is PriorNet:
        priors = [model.prior]
    elif type(model) is UnrolledADMM and len(priors := list(model.priors)) == model.stages:
        architecture |= {"stages": model.stages, "dual": model.dual}
        architecture |= {name: True for name in _ADDED if getattr(model, name)}
    else:
        return None
    sizes = [{"widths": p.widths, "blocks": p.blocks} if type(p) is UNet else None for p in priors]
    if sizes[0] is None or any(size != sizes[0] for size in sizes):
        return None
    if [p.recalls for p in priors] != [k > 0 and "memory" in architecture for k in range(len(priors))]:
        return None
    return _header(architecture | sizes[0])


def _header(architecture: dict[str, Any]) -> dict[str, str]:
    later = any(name in architecture for name in _ADDED) or architecture["class"] == BlurEstimator.__name__
    return {"format_version": _FORMATS[later], "architecture": json.dumps(architecture)}


def assemble(header: Mapping[str, str], tensors: Mapping[str, Tensor]) -> Stored:
    if "format_version" not in header:
        raise ValueError("it does not say which network it holds; write it with fsr.save_weights")
    if header["format_version"] not in _FORMATS:
        raise ValueError(
            f"its format is {header['format_version']} and this release reads up to {_FORMATS[-1]}; "
            "upgrade fsr-torch"
        )
    try:
        arguments = json.loads(header["architecture"])
        with torch.device("meta"):  # draws no random numbers, and takes no memory before shapes are checked
            model = _CLASSES[arguments.pop("class")](**arguments)
        model.load_state_dict({key: value.clone() for key, value in tensors.items()}, assign=True)
    except (AttributeError, KeyError, TypeError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise ValueError(f"its tensors and architecture do not fit ({reason}); export it again") from None
    return model.eval()
