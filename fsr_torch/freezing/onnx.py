"""Write a frozen network as one ONNX file, and try that file before anybody relies on it."""

import copy
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib.util import find_spec

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fsr_torch.support.compat import CAN_COMPILE
from fsr_torch.support.tensors import probe

_OPSET = 18
_TRACED = 2, 3, 40, 56
_TRIED = (1, 3, 19, 33), (3, 3, 50, 27)
"""Odd, and unlike the traced shape, so that a size which the trace has fixed is noticed."""
_LEAST_PSNR = {torch.float32: 50, torch.float16: 40}


def require_onnx() -> None:
    if missing := [name for name in ("onnx", "onnxruntime", "onnxscript") if find_spec(name) is None]:
        raise ValueError(
            f"writing ONNX needs {', '.join(missing)} from the extra 'onnx'; "
            "install it with pip install '.[onnx]' in the project's folder"
        )
    if not CAN_COMPILE:
        raise ValueError(
            f"writing ONNX needs torch 2.12 or later, and this is {torch.__version__}; upgrade it"
        )


def to_onnx(frozen: nn.Module, half: bool = False) -> bytes:
    """It takes "input", (batch, 3, height, width) in float32, and gives "output"."""
    dtype = torch.float16 if half else torch.float32
    model = _Float32Ends(copy.deepcopy(frozen).to(dtype), dtype).eval()
    try:
        with _quietly():
            content = _traced(model)
            psnr = _agreement(content, frozen)
    except Exception as error:  # the exporter and the runtime have many kinds
        cause = error.__cause__ or error
        reason = " ".join(f"{type(cause).__name__}: {cause}".split())[:200]
        raise ValueError(
            f"this network cannot be exported for pictures of any size ({reason}); run it with fsr upscale"
        ) from error
    if not psnr >= _LEAST_PSNR[dtype]:
        remedy = "leave out float16" if half else "run it with fsr upscale"
        raise ValueError(f"as ONNX this network is only within {psnr:.0f} dB of itself; {remedy}")
    return content


class _Float32Ends(nn.Module):
    def __init__(self, model: nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.model, self._dtype = model, dtype

    def forward(self, y: Tensor) -> Tensor:
        return self.model(y.to(self._dtype)).float()


def _traced(model: nn.Module) -> bytes:
    program = torch.onnx.export(
        model,
        (torch.zeros(_TRACED),),
        input_names=["input"],
        output_names=["output"],
        dynamic_shapes=({0: "batch", 2: "height", 3: "width"},),
        opset_version=_OPSET,
        verbose=False,
    )
    assert program is not None
    proto = program.model_proto
    for part in (proto.graph, *proto.graph.node, *proto.graph.value_info):  # they name this machine's files
        part.ClearField("metadata_props")
    return proto.SerializeToString()


@torch.no_grad()
def _agreement(content: bytes, frozen: nn.Module) -> float:
    """The least PSNR of the file in ONNX Runtime, against the module."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # fatal errors alone; the others are raised
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    errors = []
    for shape in _TRIED:
        y = 0.5 + F.avg_pool2d(probe(shape, torch.empty(0)), 3, 1, 1) / 2
        (x,) = session.run(None, {"input": y.numpy()})
        errors.append((torch.from_numpy(x) - frozen(y)).square().mean())
    return -10 * torch.stack(errors).max().log10().item()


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
