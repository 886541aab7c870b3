"""Run the exported files through WebGPU and Vulkan, on whatever driver the loader finds. See `make gpu-api`.

ONNX Runtime's WebGPU build replaces the usual one, so the argument names an interpreter that has it.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import ncnn
import numpy as np
import torch
from skimage import data

import fsr_torch as fsr
from fsr_torch.engines.checking import in_ncnn
from fsr_torch.engines.ncnn import Files

LEAST_PSNR = 60
ON_WEBGPU = """
import sys, numpy, onnxruntime
options = onnxruntime.SessionOptions()
options.add_session_config_entry("session.disable_cpu_ep_fallback", "1")
session = onnxruntime.InferenceSession(sys.argv[1], options, providers=["WebGpuExecutionProvider"])
session.disable_fallback()
numpy.save(sys.argv[2], session.run(None, {"input": numpy.load(sys.argv[2])})[0])
"""


def on_webgpu(python, folder, y):
    np.save(folder / "picture.npy", y.numpy())
    subprocess.run([python, "-c", ON_WEBGPU, folder / "x4.onnx", folder / "picture.npy"], check=True)
    return torch.from_numpy(np.load(folder / "picture.npy"))


def on_vulkan(folder, y):
    """ncnn goes to the CPU without a word where it has no device, or no shader for a layer."""
    assert ncnn.get_gpu_count() > 0, "ncnn finds no Vulkan device"
    net = ncnn.Net()
    net.opt.use_vulkan_compute = True
    net.load_param(str(folder / "x4.param"))
    net.load_model(str(folder / "x4.bin"))
    assert [layer.name for layer in net.layers() if not layer.support_vulkan] == []
    files = Files((folder / "x4.param").read_text(), (folder / "x4.bin").read_bytes())
    return in_ncnn(files, vulkan=True)(y)


@torch.no_grad()
def main(python):
    y = (torch.from_numpy(data.astronaut()[100:131, 180:207]).permute(2, 0, 1)[None] / 255).contiguous()
    expected = fsr.pretrained()(y, fsr.Resize(4))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file in ("x4.onnx", "x4.param"):
            line = [sys.executable, "-m", "fsr_torch", "export", "unrolled", "-s", "4", "-o", folder / file]
            subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
        results = {"WebGPU": on_webgpu(python, folder, y), "Vulkan": on_vulkan(folder, y)}
    for api, x in results.items():
        psnr = -10 * (x - expected).square().mean().log10().item()
        print(f"{api}: {psnr:.0f} dB from the eager network, with no node on the CPU's provider")
        assert psnr >= LEAST_PSNR


if __name__ == "__main__":
    main(sys.argv[1])
