"""The file of `fsr export unrolled -s 4` in inference engines, beside the eager network."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import onnx
import torch
import typer
from skimage import data
from torch import Tensor

import fsr_torch as fsr
from benchmarks.engines import ENGINES, Engine, open_vino
from benchmarks.timing import machine, medians, show
from fsr_torch.engines.checking import in_ncnn, in_onnx_runtime
from fsr_torch.engines.ncnn import Files

SIZES = (1, 1), (3, 5), (17, 31), (64, 48), (127, 128)
"""Of y."""


def psnr(x: Tensor, reference: Tensor) -> float:
    return -10 * (x.float() - reference).square().mean().log10().item()


def exported(folder: Path, suffix: str, *options: str) -> Path:
    path, start = folder / f"x4{''.join(options)}{suffix}", time.perf_counter()
    command = sys.executable, "-m", "fsr_torch", "export", "unrolled", "-s", "4", "-o", str(path), *options
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(f"{path.name}: {path.stat().st_size / 1e6:.1f} MB in {time.perf_counter() - start:.0f} s")
    return path


@torch.no_grad()
def main() -> None:
    print(machine())
    model, op = fsr.pretrained("unrolled"), fsr.Resize(4)
    frozen = fsr.freeze(model, op, tolerance=1e-3)
    truth = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255
    y = op(truth)
    with tempfile.TemporaryDirectory() as folder:
        whole, half = exported(Path(folder), ".onnx"), exported(Path(folder), ".onnx", "--half")
        param = exported(Path(folder), ".param")
        print(f"{len(onnx.load(whole).graph.node)} nodes")
        timed: dict[str, Engine] = {"eager": partial(model, op=op), "frozen, in PyTorch": frozen}
        timed |= {name: engine(whole) for name, engine in ENGINES.items()}
        timed["ncnn"] = in_ncnn(Files(param.read_text(), param.with_suffix(".bin").read_bytes()))
        rounded = {"--half, rounded after each node": in_onnx_runtime(onnx.load(half), half=True)}
        rounded["OpenVINO, in bfloat16"] = open_vino(whole, "bf16")

    megapixel = torch.rand(1, 3, 250, 250)
    times = medians({name: partial(run, megapixel) for name, run in timed.items()}, 20, 3)
    rows = []
    for name, run in (timed | rounded).items():
        crops = [y[..., :height, :width].contiguous() for height, width in SIZES]
        agreement = [psnr(run(crop), model(crop, op)) if name != "eager" else None for crop in crops]
        sizes = {f"{height}×{width}": value for (height, width), value in zip(SIZES, agreement, strict=True)}
        rows.append({"": name, **sizes, "to the truth": psnr(run(y), truth), "ms": times.get(name)})
    show("dB against the eager network, and the time for an output megapixel", rows, ".3f")


if __name__ == "__main__":
    typer.run(main)
