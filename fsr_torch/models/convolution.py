"""Run a U-Net's layer. Where no derivative is needed on the CPU, C++ does it in a fraction of the time."""

from ctypes import CDLL

import torch
from torch import Tensor, nn

from fsr_torch.native import kernel_for, layers
from fsr_torch.support.compat import is_hooked
from fsr_torch.support.modes import tracing
from fsr_torch.support.tensors import needs_graph


def convolve(layer: nn.Module, x: Tensor, plus: Tensor | None = None, rectify: bool = False) -> Tensor:
    """`layer(x)`, then ReLU if `rectify`, then `plus` added."""
    if (out := _natively(layer, x, plus, rectify)) is not None:
        return out.permute(0, 3, 1, 2)
    out = layer(x).relu_() if rectify else layer(x)
    return out if plus is None else out.add_(plus)


def _natively(layer: nn.Module, x: Tensor, plus: Tensor | None, rectify: bool) -> Tensor | None:
    """None unless it is one of the U-Nets' kinds. A user may have hooked, pruned or replaced it."""
    if tracing() or not isinstance(layer, (nn.Conv2d, nn.ConvTranspose2d)) or not _is_plain(layer):
        return None
    if (library := _library(x, layer.weight, *([] if plus is None else [plus]))) is None:
        return None
    x = x.permute(0, 2, 3, 1)
    plus = None if plus is None else plus.permute(0, 2, 3, 1)
    if not layer.transposed and (layer.kernel_size, layer.stride, layer.padding) == ((3, 3), (1, 1), (1, 1)):
        return layers.three_by_three(library, layer.weight, x, plus, rectify)
    if rectify or not _has_abutting_patches(layer):
        return None
    patchwise = layers.spreading if layer.transposed else layers.gathering
    return patchwise(library, layer.weight, x, plus)


def _library(*tensors: Tensor) -> CDLL | None:
    if needs_graph(*tensors) or torch.is_autocast_enabled("cpu"):
        return None
    found = [kernel_for(t) if t.numel() else None for t in tensors]
    return found[0] if all(found) else None


def _is_plain(layer: nn.Conv2d | nn.ConvTranspose2d) -> bool:
    settings = layer.bias is None, layer.groups, layer.dilation, layer.padding_mode, layer.output_padding
    own = type(layer) in (nn.Conv2d, nn.ConvTranspose2d) and not is_hooked(layer)
    return own and settings == (True, 1, (1, 1), "zeros", (0, 0))


def _has_abutting_patches(layer: nn.Conv2d | nn.ConvTranspose2d) -> bool:
    """Whether its patches neither overlap nor leave gaps."""
    return layer.stride == layer.kernel_size and layer.padding == (0, 0)
