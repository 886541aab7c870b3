"""Compile the Triton kernels for a card that is not there, such as sm_90, as real calls would launch them.

It prints, as JSON, each kernel's variants with their spilled bytes, registers and shared memory. It also
prints how many more variants a hundred other sizes compile.
"""

import json
import random
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

import fsr_torch as fsr
from fsr_torch.core import backends
from fsr_torch.core.backends.triton import TritonBackend


def launch_everything(batch, channels, height, width, taps):
    """Nothing runs, so the results hold no values."""

    def with_gradients(module, *inputs):
        module(*inputs).backward(module(*inputs).detach())

    y = torch.empty(batch, channels, height, width, requires_grad=True)
    x = torch.empty(batch, channels, 2 * height, 2 * width, requires_grad=True)
    kernel = torch.nn.Parameter(torch.empty(taps, taps))
    for padding in ("circular", "reflect", "replicate", "zeros"):
        with_gradients(fsr.BlurDownsample(kernel, 2, padding), x)
    for op in (fsr.BlurDownsample(kernel, 2), fsr.Resize(2)):
        with_gradients(fsr.DataConsistency(op, 0.1), y, x)
        with torch.no_grad():
            for _ in range(2):
                fsr.solve(y, x.bfloat16(), op, 0.1)
    for scale in (1, 4):
        with_gradients(fsr.BlurDownsample(kernel, scale), x)
    with_gradients(fsr.Converse2D(channels, channels, taps), y)


def resources(compiled):
    """What NVIDIA's assembler, which comes with Triton, says of a kernel."""
    ptx = compiled.asm["ptx"]
    assembler = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "ptxas"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.ptx").write_text(ptx)
        line = [assembler, "-v", "--gpu-name", re.search(r"\.target (\w+)", ptx)[1], "a.ptx"]
        report = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {
        "spilled": int(re.search(r"(\d+) bytes spill stores", report)[1]),
        "registers": int(re.search(r"Used (\d+) registers", report)[1]),
        "shared": compiled.metadata.shared,
        "rounds": re.findall(r"\.tf32|sin\.approx|cos\.approx|atom\.", ptx),
    }


def compile_all(capability):
    """The variants of the first size, and those of a hundred more."""
    driver = mock.Mock(
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
    )
    triton.runtime.driver.set_active(driver)
    variants, run, backend = {}, JITFunction.run, TritonBackend()

    def only_compile(kernel, *arguments, warmup, **options):
        compiled = run(kernel, *arguments, warmup=True, **options)
        variants[compiled.hash] = compiled

    with (
        mock.patch.object(JITFunction, "run", only_compile),
        mock.patch.object(backends, "backend_on", return_value=backend),
    ):
        launch_everything(2, 3, 17, 24, 5)
        first = dict(variants)
        draw = random.Random(0).randint
        for _ in range(100):
            launch_everything(draw(1, 3), draw(1, 17), draw(8, 65), draw(8, 65), draw(1, 7))
    return list(first.values()), [variants[key] for key in variants.keys() - first.keys()]


if __name__ == "__main__":
    first, later = compile_all(int(sys.argv[1].removeprefix("sm_")))
    kernels = defaultdict(list)
    for compiled in first:
        kernels[compiled.name].append(resources(compiled))
    print(json.dumps({"kernels": kernels, "later": [compiled.name for compiled in later]}))
