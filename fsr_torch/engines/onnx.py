"""A graph as an ONNX model."""

from typing import Any

import numpy as np
from onnx import ModelProto, TensorProto, helper, numpy_helper
from torch import Tensor

from fsr_torch.engines.graph import Layer, as_transposed, in_order

OPSET, _IR_VERSION = 18, 8
_PLAIN = {"add": "Add", "multiply": "Mul", "rectify": "Relu"}
_TO_THE_END = 2**31 - 1


def model_of(output: Layer, half: bool) -> ModelProto:
    """It takes "input", (batch, 3, height, width) in float32, and gives "output"."""
    writer = _Writer(np.float16 if half else np.float32)
    source, *layers = in_order(output)
    names = {source: writer.node("Cast", "input", to=TensorProto.FLOAT16) if half else "input"}
    for layer in layers:
        names[layer] = writer.layer(layer, *[names[other] for other in layer.inputs])
    if half:
        writer.node("Cast", names[output], to=TensorProto.FLOAT)
    writer.nodes[-1].output[0] = "output"
    inputs, outputs = [
        [
            helper.make_tensor_value_info(
                name, TensorProto.FLOAT, ["batch", 3, f"{size}height", f"{size}width"]
            )
        ]
        for name, size in (("input", ""), ("output", "large_"))
    ]
    graph = helper.make_graph(writer.nodes, "fsr", inputs, outputs, writer.constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=_IR_VERSION)


class _Writer:
    def __init__(self, dtype: Any) -> None:
        self._dtype = dtype
        self.nodes: list[Any] = []
        self.constants: list[TensorProto] = []

    def node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = f"{kind}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, inputs, [name], name, **attributes))
        return name

    def layer(self, layer: Layer, x: str, *others: str) -> str:
        (top, bottom), (left, right) = layer.sides
        pads = [top, left, bottom, right]
        match layer.kind:
            case "convolve":
                tensors = [self._floats(t) for t in (layer.weight, layer.bias) if t is not None]
                return self._convolution("Conv", x, tensors, layer.weight, pads=pads, strides=layer.steps)
            case "enlarge" if layer.steps[0] == layer.steps[1] and layer.weight[0, 0].numel() > 1:
                # ONNX Runtime is slow at transposed convolutions whose taps overlap.
                phases = self._convolution("Conv", x, [self._floats(layer.weight)], layer.weight, pads=pads)
                return self.node("DepthToSpace", phases, blocksize=layer.steps[0], mode="CRD")
            case "enlarge":
                weight, ((top, bottom), (left, right)) = as_transposed(layer)
                options = {"pads": [top, left, bottom, right], "strides": layer.steps}
                return self._convolution(
                    "ConvTranspose", x, [self._floats(weight.transpose(0, 1))], weight, **options
                )
            case "saturate":
                return self.node("Clip", x, self._floats(0), self._floats(1))
            case "local_max":
                return self.node("MaxPool", x, kernel_shape=layer.steps, pads=pads)
            case "repeat_border":
                return self.node("Pad", x, self._integers(0, 0, top, left, 0, 0, bottom, right), mode="edge")
            case "crop":
                ends = self._integers(-bottom or _TO_THE_END, -right or _TO_THE_END)
                return self.node("Slice", x, self._integers(top, left), ends, self._integers(2, 3))
            case "crop_like":
                ends = self.node("Shape", *others, start=2)
                return self.node("Slice", x, self._integers(0, 0), ends, self._integers(2, 3))
        return self.node(_PLAIN[layer.kind], x, *others)

    def _convolution(self, kind: str, x: str, tensors: list[str], weight: Tensor, **attributes: Any) -> str:
        return self.node(kind, x, *tensors, kernel_shape=list(weight.shape[2:]), **attributes)

    def _floats(self, values: Tensor | float) -> str:
        return self._constant(np.asarray(values).astype(self._dtype))

    def _integers(self, *values: int) -> str:
        return self._constant(np.array(values, np.int64))

    def _constant(self, array: Any) -> str:
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name
