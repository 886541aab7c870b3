"""From a network to files that have been checked, or to the reason why there are none."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import NamedTuple

from torch import Tensor, nn

from fsr_torch.engines.checking import agreement, in_ncnn, in_onnx_runtime
from fsr_torch.engines.graph import Layer
from fsr_torch.engines.ncnn import Files, files_of
from fsr_torch.engines.networks import graph_of, has_graph
from fsr_torch.freezing.function import freeze
from fsr_torch.freezing.inverse import TooManyTaps
from fsr_torch.operators.base import Degradation
from fsr_torch.support.tensors import Size

_TOLERANCE = 1e-3
"""Of each solve. It leaves the picture within a small fraction of an 8-bit level."""
_LEAST_PSNR, _OF_A_TRACE, _IN_FLOAT16 = 60, 50, 40
"""Against the eager network; for a trace, against the frozen one."""
_EXTRAS = {"onnx": ("onnx", "onnxruntime", "onnxscript"), "ncnn": ("ncnn",)}


class ExportJob(NamedTuple):
    network: nn.Module
    op: Degradation
    noise: float
    scales: Size
    margins: Size
    """What the blur saw before the picture on each axis. It is cropped, so that x is `scale` times y."""

    def eager(self, y: Tensor) -> Tensor:
        return _cropped(self.network(y, self.op, self.noise), y, self.scales, self.margins)


def require(extra: str) -> None:
    if missing := [name for name in _EXTRAS[extra] if find_spec(name) is None]:
        raise ValueError(
            f"this export needs {', '.join(missing)} from the extra '{extra}'; "
            f"install it with pip install '.[{extra}]' in the project's folder"
        )


def to_onnx(job: ExportJob, half: bool, description: Mapping[str, str]) -> bytes:
    """A network with a graph takes a third of the nodes. Others are traced."""
    from onnx.helper import set_model_props

    from fsr_torch.engines.onnx import model_of
    from fsr_torch.engines.tracing import traced

    if (graph := _graph(job)) is not None:
        model = model_of(graph, half)
        psnr, least = agreement(in_onnx_runtime(model, half), job.eager), _LEAST_PSNR
    else:
        frozen = _Cropped(freeze(job.network, job.op, job.noise, tolerance=_TOLERANCE), job)
        try:
            model = traced(frozen, half)
            psnr, least = agreement(in_onnx_runtime(model, half), frozen), _OF_A_TRACE
        except Exception as error:  # the exporter and the runtime have many kinds
            cause = error.__cause__ or error
            reason = " ".join(f"{type(cause).__name__}: {cause}".split())[:200]
            raise ValueError(
                f"this network cannot be exported for pictures of any size ({reason}); "
                "run it with fsr upscale"
            ) from error
    if half:
        _check("in float16", psnr, _IN_FLOAT16, "leave out --half")
    else:
        _check("as ONNX", psnr, least, "run it with fsr upscale")
    set_model_props(model, dict(description))
    return model.SerializeToString()


def to_ncnn(job: ExportJob) -> Files:
    if not has_graph(job.network, job.op):
        raise ValueError(
            "ncnn's files hold only USRNet and this library's own architectures, with --padding valid; "
            "write an .onnx file"
        )
    if (graph := _graph(job)) is None:
        raise ValueError(f"this blur needs too many taps at a noise of {job.noise:g}; give a larger --noise")
    files = files_of(graph)
    _check("in ncnn", agreement(in_ncnn(files), job.eager), _LEAST_PSNR, "write an .onnx file")
    return files


def _graph(job: ExportJob) -> Layer | None:
    if not has_graph(job.network, job.op):
        return None
    try:
        return graph_of(job.network, job.op, job.noise, job.margins, _TOLERANCE)
    except TooManyTaps:  # `freeze` may yet do it, and otherwise names a noise that would
        return None


def _check(form: str, psnr: float, least: float, remedy: str) -> None:
    if not psnr > -float("inf"):
        raise ValueError(f"{form} this network overflows; {remedy}")
    if psnr < least:
        raise ValueError(f"{form} this network is only within {psnr:.0f} dB of itself; {remedy}")


class _Cropped(nn.Module):
    def __init__(self, restore: nn.Module, job: ExportJob) -> None:
        super().__init__()
        self.restore = restore
        self._axes = job.scales, job.margins

    def forward(self, y: Tensor) -> Tensor:
        return _cropped(self.restore(y), y, *self._axes)


def _cropped(x: Tensor, y: Tensor, scales: Size, margins: Size) -> Tensor:
    for dim, (scale, margin) in enumerate(zip(scales, margins, strict=True), 2):
        x = x.narrow(dim, margin, y.shape[dim] * scale)
    return x
