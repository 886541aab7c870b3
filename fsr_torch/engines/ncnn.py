"""A graph as ncnn's pair of files: a `.param` that lists the layers, and a `.bin` with their weights.

chaiNNer reads a network's scale and channels off its convolutions, and would be misled by several pixel
shuffles. So every enlargement is a deconvolution.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from fsr_torch.engines.graph import Layer, as_transposed, in_order
from fsr_torch.freezing.borders import Sides

INPUT, OUTPUT = "data", "output"
"""The names that the Vulkan upscalers look for."""
_MAGIC = 7767517
_FLOAT32 = bytes(4)
"""The tag before a layer's weights."""
_THE_REST = -233
_REPLICATE, _NO_FURTHER_PADDING = 1, 1
_PLAIN: dict[str, tuple[str, dict[int, float]]] = {
    "input": ("Input", {}),
    "add": ("BinaryOp", {0: 0}),
    "multiply": ("BinaryOp", {0: 2}),
    "rectify": ("ReLU", {}),
    "saturate": ("Clip", {0: 0.0, 1: 1.0}),
    "crop_like": ("Crop", {0: 0, 1: 0, 2: 0}),
}
"""ncnn's type of layer, and its parameters by their numbers."""


class Files(NamedTuple):
    param: str
    weights: bytes


def files_of(output: Layer) -> Files:
    layers = in_order(output)
    readers = Counter(source for layer in layers for source in layer.inputs)
    unread: dict[Layer, list[str]] = {}
    lines: list[str] = []
    weights, blobs = [], 0

    def write(kind: str, inputs: list[str], outputs: list[str], parameters: dict[int, float]) -> None:
        settings = [f"{number}={value}" for number, value in parameters.items()]
        counts = str(len(inputs)), str(len(outputs))
        lines.append(" ".join([kind, f"{kind}_{len(lines)}", *counts, *inputs, *outputs, *settings]))

    for layer in layers:
        name = OUTPUT if layer is output else f"blob_{len(lines)}" if layer.inputs else INPUT
        kind, parameters, values = _translated(layer)
        write(kind, [unread[source].pop() for source in layer.inputs], [name], parameters)
        weights.append(values)
        unread[layer] = [name]
        blobs += 1
        if readers[layer] > 1:  # a blob has one reader
            unread[layer] = [f"{name}_{i}" for i in range(readers[layer])]
            write("Split", [name], unread[layer], {})
            blobs += readers[layer]
    return Files("\n".join([str(_MAGIC), f"{len(lines)} {blobs}", *lines, ""]), b"".join(weights))


def _translated(layer: Layer) -> tuple[str, dict[int, float], bytes]:
    (top, bottom), (left, right) = layer.sides
    match layer.kind:
        case "convolve":
            return "Convolution", *_convolution(layer, layer.weight, layer.sides)
        case "enlarge":
            return "Deconvolution", *_convolution(layer, *as_transposed(layer))
        case "local_max":
            window = {1: layer.steps[1], 11: layer.steps[0], 3: left, 13: top, 14: right, 15: bottom}
            return "Pooling", {0: 0, 2: 1, 12: 1, 5: _NO_FURTHER_PADDING, **window}, b""
        case "repeat_border":
            return "Padding", {0: top, 1: bottom, 2: left, 3: right, 4: _REPLICATE}, b""
        case "crop":
            return (
                "Crop",
                {0: left, 1: top, 3: _THE_REST, 4: _THE_REST, 5: _THE_REST, 6: right, 7: bottom},
                b"",
            )
    return *_PLAIN[layer.kind], b""


def _convolution(layer: Layer, weight: Tensor, sides: Sequence[Sides]) -> tuple[dict[int, float], bytes]:
    outputs, _, height, width = weight.shape
    (top, bottom), (left, right) = sides
    parameters: dict[int, float] = {0: outputs, 1: width, 11: height, 3: layer.steps[1], 13: layer.steps[0]}
    parameters |= {4: left, 14: top, 15: right, 16: bottom, 5: int(layer.bias is not None), 6: weight.numel()}
    values = [tensor.numpy().astype("<f4").tobytes() for tensor in (weight, layer.bias) if tensor is not None]
    return parameters, b"".join([_FLOAT32, *values])
