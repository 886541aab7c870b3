"""A network's convolutions in C++, without derivatives. Pictures are (B, H, W, C) here."""

from ctypes import CDLL

from torch import Tensor

from fsr_torch.native.library import call, check_shape
from fsr_torch.support.tensors import Size, fit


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
