"""The inference engines that frozen files are tried in."""

import os
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

Engine = Callable[[Tensor], Tensor]


def onnx_runtime(path: Path) -> Engine:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Spinning threads would slow whatever runs next.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return lambda y: torch.from_numpy(session.run(None, {"input": y.numpy()})[0])


def open_vino(path: Path, precision: str = "f32") -> Engine:
    """Left to itself, it would take "bf16" on processors that have it."""
    os.environ["CI"] = "true"  # or importing it sends usage statistics
    import openvino

    model = openvino.Core().compile_model(path, "CPU", {"INFERENCE_PRECISION_HINT": precision})
    return lambda y: torch.from_numpy(model(y.contiguous().numpy())[0])


ENGINES = {"ONNX Runtime": onnx_runtime, "OpenVINO": open_vino}
