"""A network's convolutions in C++, without derivatives. Past `convolve`, pictures are (B, H, W, C)."""

from ctypes import CDLL

import torch
from torch import Tensor, nn

from fsr_torch.native.library import call, check_shape
from fsr_torch.support.compat import is_hooked, is_plain
from fsr_torch.support.modes import tracing
from fsr_torch.support.tensors import Size, fit, needs_graph


def convolve(library: CDLL, layer: nn.Module, x: Tensor, plus: Tensor | None, rectify: bool) -> Tensor | None:
    """None unless the layer is one of the U-Nets' kinds. A user may have hooked, pruned or replaced it."""
    if tracing() or not isinstance(layer, (nn.Conv2d, nn.ConvTranspose2d)) or not _is_ordinary(layer):
        return None
    if not _can_read(x, layer.weight, *([] if plus is None else [plus])):
        return None
    x = x.permute(0, 2, 3, 1)
    plus = None if plus is None else plus.permute(0, 2, 3, 1)
    if not layer.transposed and (layer.kernel_size, layer.stride, layer.padding) == ((3, 3), (1, 1), (1, 1)):
        return three_by_three(library, layer.weight, x, plus, rectify).permute(0, 3, 1, 2)
    patches_abut = layer.stride == layer.kernel_size and layer.padding == (0, 0)
    if rectify or not patches_abut:
        return None
    return (spreading if layer.transposed else gathering)(library, layer.weight, x, plus).permute(0, 3, 1, 2)


def _can_read(*tensors: Tensor) -> bool:
    if needs_graph(*tensors) or torch.is_autocast_enabled("cpu"):
        return False
    return all(is_plain(t) and t.is_cpu and t.dtype is torch.float32 and t.numel() for t in tensors)


def _is_ordinary(layer: nn.Conv2d | nn.ConvTranspose2d) -> bool:
    settings = layer.bias is None, layer.groups, layer.dilation, layer.padding_mode, layer.output_padding
    own = type(layer) in (nn.Conv2d, nn.ConvTranspose2d) and not is_hooked(layer)
    return own and settings == (True, 1, (1, 1), "zeros", (0, 0))


def three_by_three(library: CDLL, weight: Tensor, x: Tensor, base: Tensor | None, rectify: bool) -> Tensor:
    """`conv2d` with a padding of 1, then ReLU if asked, plus `base`."""
    outputs = len(weight)
    inputs = x.shape[3]
    lanes = library.fsr_lanes()
    check_shape(weight, (outputs, inputs, 3, 3))
    weight = fit(weight.permute(2, 3, 1, 0), (inputs + -inputs % lanes, outputs + -outputs % (2 * lanes)))
    out = _result(x, (*x.shape[:3], outputs), base)
    call(library.fsr_winograd, (*x.shape, outputs, rectify), weight, x, base, out)
    return out


def gathering(library: CDLL, weight: Tensor, x: Tensor, base: Tensor | None) -> Tensor:
    """`conv2d` with a stride of the weight's size, plus `base`."""
    (outputs, inputs, down, across), (batch, height, width, _) = weight.shape, x.shape
    height, width = height // down, width // across
    check_shape(x, (batch, height * down, width * across, inputs))
    matrices = weight.permute(2, 3, 1, 0).reshape(down, 1, across * inputs, outputs)
    out = _result(x, (batch, height, width, outputs), base)
    return _patchwise(library, matrices, batch * height, width, x, base, out)


def spreading(library: CDLL, weight: Tensor, x: Tensor, base: Tensor | None) -> Tensor:
    """`conv_transpose2d` with a stride of the weight's size, plus `base`."""
    (inputs, outputs, down, across), (batch, height, width, _) = weight.shape, x.shape
    check_shape(x, (batch, height, width, inputs))
    matrices = weight.permute(2, 0, 3, 1).reshape(1, down, inputs, across * outputs)
    out = _result(x, (batch, height * down, width * across, outputs), base)
    return _patchwise(library, matrices, batch * height, width, x, base, out)


def _patchwise(
    library: CDLL, matrices: Tensor, bands: int, patches: int, x: Tensor, base: Tensor | None, out: Tensor
) -> Tensor:
    reads, writes, depth, columns = matrices.shape
    matrices = fit(matrices, [columns + -columns % (2 * library.fsr_lanes())])
    call(library.fsr_patchwise, (bands, reads, writes, patches, depth, columns), matrices, x, base, out)
    return out


def _result(x: Tensor, shape: Size, base: Tensor | None) -> Tensor:
    if base is not None:
        check_shape(base, shape)
    return x.new_empty(shape)
