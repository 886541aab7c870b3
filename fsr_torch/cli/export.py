"""`fsr export`."""

from pathlib import Path

import torch
from torch import Tensor, nn

from fsr_torch.cli.messages import say
from fsr_torch.cli.options import Model, set_mu
from fsr_torch.freezing.function import freeze
from fsr_torch.freezing.onnx import require_onnx, to_onnx
from fsr_torch.models.weights import foreign_network, load, pretrained, save_weights
from fsr_torch.restore.blur.acquisition import Acquisition, acquisition
from fsr_torch.restore.blur.misfits import correct_kernel
from fsr_torch.support.files import write_whole
from fsr_torch.support.names import SHIPPED

_TOLERANCE = 1e-3
"""Of each solve. It leaves the picture within a small fraction of an 8-bit level."""


def required(scale: str | None) -> str:
    if scale is None:
        raise ValueError("an ONNX file is for one scale; give it, as in -s 4")
    return scale


def write_weights(source: Path, output: Path) -> None:
    save_weights(load(source) if source.is_file() else pretrained(str(source)), output)
    say(f"{source} -> {output}", result=True)


def write_onnx(source: Path, output: Path, model: Model, mu: float | None, half: bool) -> None:
    require_onnx()
    if model.rest["blur"] == "auto":
        raise ValueError(
            "--blur auto needs a picture; run fsr upscale with --save-kernel, and give that file as --kernel"
        )
    if model.volume:
        raise ValueError("an ONNX file takes pictures, not volumes; give one scale or two")
    network = pretrained(str(source) if str(source) in SHIPPED else source)
    set_mu(network, mu)
    foreign = foreign_network(network)
    if half and foreign is not None and torch.float16 in foreign.refused_dtypes:
        raise ValueError(f"the network in {source} does not work in float16; leave out --half")
    kernel = None if model.kernel is None else correct_kernel(model.kernel, model.scales, model.rest["align"])
    stated = acquisition(torch.empty(1, 3, 1, 1), model.scales, kernel, **model.rest)
    frozen = freeze(network, stated.op, model.noise or 0.0, tolerance=_TOLERANCE)
    write_whole(output, to_onnx(_Cropped(frozen, stated), half))
    say(f"{source} -> {output}", result=True)


class _Cropped(nn.Module):
    """Without what the blur saw beyond the picture, so that the result is `scale` times the input."""

    def __init__(self, frozen: nn.Module, stated: Acquisition) -> None:
        super().__init__()
        self.frozen = frozen
        self._axes = [
            (margin, round(scale)) for margin, scale in zip(stated.margins, stated.scales, strict=True)
        ]

    def forward(self, y: Tensor) -> Tensor:
        x = self.frozen(y)
        for dim, (margin, scale) in enumerate(self._axes, 2):
            x = x.narrow(dim, margin, y.shape[dim] * scale)
        return x
