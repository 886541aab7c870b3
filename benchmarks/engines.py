"""The inference engines that frozen files are tried in."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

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
    model = _open_vino_core().compile_model(path, "CPU", {"INFERENCE_PRECISION_HINT": precision})
    return lambda y: torch.from_numpy(model(y.contiguous().numpy())[0])


@cache
def _open_vino_core() -> Any:
    """Each core swaps the thread's signal stack. If two end out of order, the next signal is a crash."""
    os.environ["CI"] = "true"  # or importing it sends usage statistics
    import openvino

    return openvino.Core()


ENGINES = {"ONNX Runtime": onnx_runtime, "OpenVINO": open_vino}
