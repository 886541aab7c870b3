"""`fsr export`."""

import json
from pathlib import Path

import torch

from fsr_torch.cli.messages import say
from fsr_torch.cli.options import Model, set_mu
from fsr_torch.engines.export import ExportJob, require, to_ncnn, to_onnx
from fsr_torch.models.light.network import LightNet
from fsr_torch.models.weights import foreign_network, load, pretrained, save_weights
from fsr_torch.restore.blur.acquisition import acquisition
from fsr_torch.restore.blur.misfits import correct_kernel
from fsr_torch.support.files import write_whole
from fsr_torch.support.names import SHIPPED


def required(scale: str | None) -> str:
    if scale is None:
        raise ValueError("an exported network is for one scale; give it, as in -s 4")
    return scale


def write_weights(source: Path, output: Path) -> None:
    save_weights(load(source) if source.is_file() else pretrained(str(source)), output)
    say(f"{source} -> {output}", result=True)


def write_onnx(source: Path, output: Path, model: Model, mu: float | None, half: bool) -> None:
    require("onnx")
    job = _job(source, model, mu)
    foreign = foreign_network(job.network)
    if half and foreign is not None and torch.float16 in foreign.refused_dtypes:
        raise ValueError(f"the network in {source} does not work in float16; leave out --half")
    write_whole(output, to_onnx(job, half, _description(job, model)))
    say(f"{source} -> {output}", result=True)


def write_ncnn(source: Path, output: Path, weights: Path, model: Model, mu: float | None, half: bool) -> None:
    require("ncnn")
    if half:
        raise ValueError("ncnn chooses its precision when it runs the files; leave out --half")
    files = to_ncnn(_job(source, model, mu))
    write_whole(weights, files.weights)
    write_whole(output, files.param.encode())
    say(f"{source} -> {output}, {weights}", result=True)


def _job(source: Path, model: Model, mu: float | None) -> ExportJob:
    if model.rest["blur"] == "auto":
        raise ValueError(
            "--blur auto needs a picture; run fsr upscale with --save-kernel, and give that file as --kernel"
        )
    if model.volume:
        raise ValueError("an exported network takes pictures, not volumes; give one scale or two")
    network = pretrained(str(source) if str(source) in (*SHIPPED, "light") else source)
    if isinstance(network, LightNet):
        raise ValueError("the light network looks at a whole tile, and cannot be exported; use fsr upscale")
    set_mu(network, mu)
    kernel = None if model.kernel is None else correct_kernel(model.kernel, model.scales, model.rest["align"])
    stated = acquisition(torch.empty(1, 3, 1, 1), model.scales, kernel, **model.rest)
    return ExportJob(network, stated.op, model.noise or 0.0, tuple(map(round, stated.scales)), stated.margins)


def _description(job: ExportJob, model: Model) -> dict[str, str]:
    """What the file is for. Each value is JSON."""
    rows, columns = job.scales
    blur: dict[str, object]
    if model.kernel is not None:
        blur = {"kernel": model.kernel.tolist()}
    elif model.rest["blur"] is not None:
        blur = {"gaussian": model.rest["blur"]}
    else:
        blur = {"filter": model.rest["filter"] or "bicubic"}
    blur |= {name: model.rest[name] for name in ("align", "padding")}
    values = {"scale": rows if rows == columns else job.scales, "blur": blur, "noise": job.noise}
    return {name: json.dumps(value) for name, value in values.items()}
