"""Run a file in its engine before anybody relies on it."""

import copy
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from fsr_torch.engines.ncnn import INPUT, OUTPUT, Files
from fsr_torch.support.tensors import probe

Run = Callable[[Tensor], Tensor]
_TRIED = (1, 3, 19, 33), (2, 3, 49, 27)
"""Odd, and unlike any traced shape, so that a size which has been fixed is noticed."""
_BLOCK = 4
"""The side of the black and white blocks in the harsh trial picture."""


@torch.no_grad()
def agreement(run: Run, reference: Run) -> float:
    """The least PSNR of one against the other. It is NaN where either has overflowed."""
    errors = []
    for shape in _TRIED:
        noise = probe(shape, torch.empty(0))
        y = 0.5 + F.avg_pool2d(noise, 3, 1, 1) / 2
        blocks = noise[1:].repeat_interleave(_BLOCK, 2).repeat_interleave(_BLOCK, 3)
        y[1:] = blocks[..., : shape[2], : shape[3]] > 0
        errors.append((run(y) - reference(y)).square().mean())
    return -10 * torch.stack(errors).max().log10().item()


def in_onnx_runtime(model: Any, half: bool) -> Run:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # fatal errors alone; the others are raised
    if half:
        model = _rounding_after_each_node(model)
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    content = model.SerializeToString()
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return lambda y: torch.from_numpy(session.run(None, {"input": y.numpy()})[0])


def _rounding_after_each_node(model: Any) -> Any:
    """The CPU computes float16 nodes in float32, and stays in it from one to the next, where a GPU would not.

    It does run `Identity` in float16, unless that stands alone. So two of them force the rounding.
    """
    from onnx import TensorProto, helper

    nodes = []

    def through(kind: str, source: str, target: str, **attributes: Any) -> str:
        nodes.append(helper.make_node(kind, [source], [target], **attributes))
        return target

    rounding = copy.deepcopy(model)
    for node in copy.deepcopy(model).graph.node:
        names = list(node.output)
        node.output[:] = [f"{name}.0" for name in names]
        if is_widened := node.op_type == "ScatterElements":  # the CPU cannot add in it in float16
            for i in (0, 2):
                node.input[i] = through("Cast", node.input[i], f"{names[0]}.in{i}", to=TensorProto.FLOAT)
        nodes.append(node)
        for name, result in zip(names, node.output, strict=True):
            result = through("Cast", result, f"{name}.1", to=TensorProto.FLOAT16) if is_widened else result
            through("Identity", through("Identity", result, f"{name}.2"), name)
    del rounding.graph.node[:]
    rounding.graph.node.extend(nodes)
    return rounding


def in_ncnn(files: Files, vulkan: bool = False) -> Run:
    """In float32."""
    import ncnn

    net = ncnn.Net()
    net.opt.use_vulkan_compute = vulkan
    net.opt.use_fp16_packed = net.opt.use_fp16_storage = net.opt.use_fp16_arithmetic = False
    net.opt.use_bf16_storage = False
    with tempfile.TemporaryDirectory() as folder:
        param, weights = Path(folder, "a.param"), Path(folder, "a.bin")
        param.write_text(files.param)
        weights.write_bytes(files.weights)
        if net.load_param(str(param)) or net.load_model(str(weights)):
            raise ValueError("ncnn does not load the files; please report this, with ncnn's version")

    def run(picture: Tensor) -> Tensor:
        values = picture.contiguous().numpy()
        with net.create_extractor() as extractor:
            extractor.input(INPUT, ncnn.Mat(values).clone())
            status, result = extractor.extract(OUTPUT)
            if status:
                raise ValueError("ncnn does not run the files; please report this, with ncnn's version")
            return torch.from_numpy(result.numpy().copy())

    return lambda y: torch.stack([run(picture) for picture in y])
