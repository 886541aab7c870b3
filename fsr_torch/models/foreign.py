"""Other people's networks, whose architectures spandrel knows."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.support.compat import is_certain
from fsr_torch.support.tensors import corner, needs_graph, no_autocast

_ONE_AT_A_TIME = ("IPT", "SeemoRe")
"""spandrel promises only a batch of one, and these architectures take no more."""
_WITH_SHORTCUTS = ("Conv3XC", "PLKConv2d", "RectSparsePLKConv2d")
"""Layers of SPAN and PLKSR. In evaluation mode they compute the same, but in a way that has no gradients."""
_CHANGES_TONES = "which changes a picture's tones, and the solve would undo that"
_REFUSALS = {
    "Inpainting": "which needs a mask",
    "FaceSR": "which takes only aligned faces",
    "HVI-CIDNet": _CHANGES_TONES,
    "MixDehazeNet": _CHANGES_TONES,
    "RetinexFormer": _CHANGES_TONES,
}
"""For spandrel's purposes and architectures, why they cannot serve as a prior."""


class ForeignNetwork(nn.Module):
    """The network that a state describes, under the rules of spandrel's descriptor.

    It takes any size and batch, stays in float32 where it has no half precision, and unlike the descriptor
    can train.
    """

    def __init__(self, state: Mapping[str, Any]) -> None:
        super().__init__()
        descriptor = _describe(state)
        self.model: nn.Module = descriptor.model
        self.architecture: str = descriptor.architecture.name
        self.scale: int = descriptor.scale
        self.channels: int = descriptor.input_channels
        self.takes_tiles: bool = descriptor.tiling.name == "SUPPORTED"
        halves = {torch.float16: descriptor.supports_half, torch.bfloat16: descriptor.supports_bfloat16}
        self.refused_dtypes = tuple(dtype for dtype, supported in halves.items() if not supported)
        rules = descriptor.size_requirements
        self._sizes: tuple[int, int, bool] = rules.minimum, rules.multiple_of, rules.square
        self._call: Callable[[nn.Module, Tensor], Tensor] = descriptor._call_fn

    @property
    def takes_level(self) -> bool:
        """Whether it is a denoiser that reads the noise's level from one more channel."""
        return self.architecture == "DRUNet" or getattr(self.model, "mode", None) == "FDnCNN"

    def forward(self, x: Tensor, level: Tensor | None = None) -> Tensor:
        """x is (B, channels, H, W). A denoiser that takes a level gets that one, of shape (B,)."""
        needs_gradients = needs_graph(x, *self.parameters())
        for layer in self.model.modules():
            if type(layer).__name__ in _WITH_SHORTCUTS:
                layer.training = self.training or needs_gradients
        kind = x.device.type
        refused = (
            torch.amp.is_autocast_available(kind) and torch.get_autocast_dtype(kind) in self.refused_dtypes
        )
        with no_autocast(x) if refused else nullcontext():
            large = self._run(self._padded(x), level)
        large = corner(large, [n * self.scale for n in x.shape[2:]])
        if self.training:  # a clipped pixel would get no gradient
            return large
        # From 0 to 1, as the descriptor does, but a deep file's highlights are not cut off.
        near = F.interpolate(x, scale_factor=self.scale)
        return large.maximum(near.clamp_max(0)).minimum(near.clamp_min(1))

    def extra_repr(self) -> str:
        return f"{self.architecture}, scale={self.scale}"

    def _run(self, x: Tensor, level: Tensor | None) -> Tensor:
        if self.takes_level and level is not None:
            return self.model(torch.cat([x, level.view(-1, 1, 1, 1).expand_as(x[:, :1])], 1))
        x = x.clone()  # RCAN works in place
        if self.takes_level or self.architecture in _ONE_AT_A_TIME:
            return torch.cat([self._call(self.model, one) for one in x.split(1)])
        return self._call(self.model, x)

    def _padded(self, x: Tensor) -> Tensor:
        """Mirrored at the far ends, up to a size that the network takes."""
        least, multiple, square = self._sizes
        sizes = [(torch.sym_max(n, least) + multiple - 1) // multiple * multiple for n in x.shape[2:]]
        for dim, size in enumerate([torch.sym_max(*sizes)] * 2 if square else sizes, 2):
            if not is_certain(size == (n := x.shape[dim])):
                place = torch.arange(size, device=x.device)
                x = x.index_select(dim, place.minimum(2 * (n - 1) - place).clamp_min(0))
        return x

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return tensor.to(moved.device) if moved.dtype in self.refused_dtypes else moved

        return super()._apply(convert, recurse)

    def __getstate__(self) -> dict[str, Any]:
        """spandrel's way to call a network is a local function, which pickle refuses."""
        return {name: value for name, value in vars(self).items() if name != "_call"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._call = _describe({k: v.cpu() for k, v in self.model.state_dict().items()})._call_fn


Upscaler = ForeignNetwork
"""Modules that were saved whole may name it so."""


def _describe(state: Mapping[str, Any]) -> Any:
    """spandrel's descriptor. An error reads as the end of a sentence about the file."""
    try:
        import spandrel
    except ImportError:
        raise ValueError(
            "it is none of this library's networks, and other people's need the extra 'spandrel'; "
            "install it with pip install '.[spandrel]' in the project's folder"
        ) from None
    try:
        # The layers draw their first weights, and some warn of torch's deprecations.
        with torch.random.fork_rng([]), warnings.catch_warnings(action="ignore", category=UserWarning):
            descriptor = spandrel.ModelLoader().load_from_state_dict(
                spandrel.canonicalize_state_dict(dict(state))
            )
    except spandrel.UnsupportedModelError:
        raise ValueError(
            "it does not say which network it holds, and spandrel knows none with its tensors; "
            "give USRNet, a network that spandrel lists, or a file from fsr.save_weights"
        ) from None
    except Exception as error:  # each architecture fails in its own way
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:160]
        raise ValueError(f"its tensors do not fit their architecture ({reason}); fetch it again") from None

    name = descriptor.architecture.name
    if refusal := _REFUSALS.get(descriptor.purpose) or _REFUSALS.get(name):
        raise ValueError(f"it holds a {name}, {refusal}; give an upscaler or a denoiser")
    if descriptor.input_channels != descriptor.output_channels:
        raise ValueError(
            f"its {name} turns {descriptor.input_channels} channels into {descriptor.output_channels}; "
            "give a network that keeps them"
        )
    return descriptor
