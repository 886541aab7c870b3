"""Any frozen network as an ONNX model, by torch's exporter."""

import copy
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

import torch
from onnx import ModelProto
from torch import Tensor, nn

from fsr_torch.engines.onnx import OPSET
from fsr_torch.support.compat import CAN_COMPILE

_TRACED = 2, 3, 40, 56


def traced(frozen: nn.Module, half: bool) -> ModelProto:
    """It takes "input", (batch, 3, height, width) in float32, and gives "output"."""
    if not CAN_COMPILE:
        raise ValueError(f"tracing it needs torch 2.11 or later, and this is {torch.__version__}; upgrade it")
    dtype = torch.float16 if half else torch.float32
    with _quietly():
        program = torch.onnx.export(
            _Float32Ends(copy.deepcopy(frozen).to(dtype), dtype).eval(),
            (torch.zeros(_TRACED),),
            input_names=["input"],
            output_names=["output"],
            dynamic_shapes=({0: "batch", 2: "height", 3: "width"},),
            opset_version=OPSET,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    for part in (proto.graph, *proto.graph.node, *proto.graph.value_info):  # they name this machine's files
        part.ClearField("metadata_props")
    return proto


class _Float32Ends(nn.Module):
    def __init__(self, model: nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.model, self._dtype = model, dtype

    def forward(self, y: Tensor) -> Tensor:
        return self.model(y.to(self._dtype)).float()


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter reports on much that is no concern of the user's."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)
