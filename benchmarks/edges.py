"""What real borders cost, and how a first `Resize` solve grows with the picture. On one core."""

import time
from functools import partial

import torch
from skimage import data

import fsr_torch as fsr
from benchmarks.timing import machine, medians, show


def borders() -> None:
    torch.manual_seed(0)
    x, rows = torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255, []
    kernel, prior = fsr.kernels.random_motion(25), torch.rand(x.shape)
    for scale in (2, 1):
        ops = {p: fsr.BlurDownsample(kernel, scale, p) for p in ("circular", "valid", "reflect", "replicate")}
        calls = {padding: partial(fsr.solve, op(x), prior, op, 1e-3) for padding, op in ops.items()}
        rows.append({"scale": scale, **medians(calls, 0, 3 if scale > 1 else 1)})
    show("A 25×25 motion kernel on 3×512×512, μ = 1e-3, ms", rows, ".0f")


def growth() -> None:
    rows: list[dict[str, object]] = []
    for height, width in ((64, 64), (866, 1155), (2739, 3652)):
        y, start = torch.rand(1, 1, height, width), time.perf_counter()
        fsr.solve(y, None, fsr.Resize(2), 1e-3)
        rows.append({"y, megapixels": round(y.numel() / 1e6), "s": time.perf_counter() - start})
    show("The first solve with Resize(2)", rows[1:], ".3f")  # the smallest only loads the code


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(machine())
    borders()
    growth()
