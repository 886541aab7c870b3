"""Weight files, ours and other people's."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from fsr_torch.models.checkpoints import HEADER, network_state, read_tensors, unwrapped
from fsr_torch.models.consistent import Consistent
from fsr_torch.models.dpir import plug_and_play
from fsr_torch.models.estimator import BlurEstimator
from fsr_torch.models.foreign import ForeignNetwork
from fsr_torch.models.half_quadratic import HalfQuadratic
from fsr_torch.models.light.network import LightNet
from fsr_torch.models.networks import PriorNet, UnrolledADMM
from fsr_torch.models.own_format import M, assemble, metadata, shipped
from fsr_torch.models.usrnet import ResUNet, is_usrnet, usrnet
from fsr_torch.support.files import write_whole
from fsr_torch.support.names import FOR_MOSAICS, SHIPPED

Network = PriorNet | UnrolledADMM | LightNet | Consistent | HalfQuadratic
Stored = Network | BlurEstimator
_FOREIGN_PARTS = ("network.network.model.", "network.p.model.")
"""Where our checkpoints hold a network that spandrel opens: within a `Consistent`, or as a denoiser."""


def pretrained(name: str | os.PathLike[str] = "unrolled") -> Network:
    """Load a trained network, on the CPU and in evaluation mode. No pickled code is run.

    Args:
        name: "unrolled" (the best), "prior" (one network, then one solve), "mosaic" (for operators that end
            in a Bayer `Mosaic`), "light" (for photon counts under a `BlurDownsample`), or a file: one from
            `save_weights`, a training checkpoint, USRNet's, or one that spandrel opens. Of those, a denoiser
            runs plug-and-play, and any other network comes within a `Consistent`. All are called as
            `model(y, op, noise=0.0)`. Without a noise, "light" estimates it.

    Example:
        >>> model, op = fsr.pretrained("unrolled"), fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 2)
        >>> with torch.no_grad():
        ...     model(torch.rand(1, 1, 16, 16), op, noise=0.01).shape
        torch.Size([1, 1, 32, 32])
    """
    if name in (*SHIPPED, FOR_MOSAICS, "light"):
        model = shipped(str(name))
        model._is_shipped = True
    elif not (path := Path(name)).is_file():
        raise FileNotFoundError(
            f"no weights named {str(name)!r}; expected 'unrolled', 'prior', 'mosaic', 'light' or a file"
        )
    elif isinstance(model := load(path), BlurEstimator):
        raise ValueError(f"{path} holds a blur estimator; pass it as the estimator, not as the weights")
    model._is_pretrained = True
    return model


def is_pretrained(model: nn.Module) -> bool:
    """Whether it is a result of `pretrained`, or holds one."""
    return any(getattr(part, "_is_pretrained", False) for part in model.modules())


def is_shipped(model: object) -> bool:
    """Whether `pretrained` gave it for a name."""
    return getattr(model, "_is_shipped", False)


def load_estimator(path: str | os.PathLike[str] | None) -> BlurEstimator:
    """None is the shipped one."""
    if not isinstance(model := load(Path(path)) if path else shipped("estimator"), BlurEstimator):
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
    state = _foreign_state(checkpoint) if HEADER in checkpoint else checkpoint
    if is_usrnet(plain := unwrapped(state)):
        return _finite(usrnet(plain).float())
    network = _finite(ForeignNetwork(state)).eval()
    return (plug_and_play(network) or Consistent(network, channels=network.channels)).eval()


def _foreign_state(checkpoint: Mapping[str, Any]) -> Mapping[str, Any]:
    """The tensors of somebody else's network, from a checkpoint in which it was fine-tuned."""
    if is_usrnet(whole := network_state(checkpoint, "network.")):
        return whole
    for prefix in _FOREIGN_PARTS:
        if state := network_state(checkpoint, prefix):
            return state
    raise ValueError(
        "it does not describe its network, which has a module of your own; "
        "build that network, and load the checkpoint's state_dict into it"
    )


def _finite(network: M) -> M:
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise ValueError("some of its weights are NaN or infinite; fetch it again")
    return network


def save_weights(model: Stored, path: str | os.PathLike[str]) -> None:
    """Write a file for `pretrained` and `fsr upscale --weights`. The priors must be the built-in ones.

    Of somebody else's network, it writes the tensors under their own names, so that their code opens it too.
    """
    from safetensors.torch import save

    if not can_save(model):
        raise ValueError(
            f"a weight file cannot describe this {type(model).__name__}, only a PriorNet or UnrolledADMM "
            "with the built-in priors, μs and fidelity, or a network from fsr.pretrained; "
            "store model.state_dict() instead"
        )
    foreign = foreign_network(model)
    state = (model if foreign is None else foreign.model).state_dict()
    tensors = {key: value.cpu().clone(memory_format=torch.contiguous_format) for key, value in state.items()}
    write_whole(Path(path), save(tensors, metadata(model)))


def can_save(model: nn.Module) -> bool:
    is_usrnet = type(model) is HalfQuadratic and type(model.p) is ResUNet
    return is_usrnet or foreign_network(model) is not None or metadata(model) is not None


def foreign_network(model: object) -> ForeignNetwork | None:
    """The network from spandrel, if the model is one that `pretrained` built around it."""
    inner = model.network if type(model) is Consistent else model.p if type(model) is HalfQuadratic else None
    return inner if isinstance(inner, ForeignNetwork) else None
