"""One degraded picture, as the authors' scripts make it."""

from pathlib import Path

from torch import Tensor

import fsr_torch as fsr
from benchmarks.data import add_noise, picture
from fsr_torch.metrics import scores
from fsr_torch.operators.interface import interpolate


class Problem:
    def __init__(
        self, data: Path, name: str, kernel: Tensor | None = None, scale: int = 4, bsnr: float = 40
    ) -> None:
        x = picture(data, name)
        self.truth = x[..., : x.shape[2] // scale * scale, : x.shape[3] // scale * scale].contiguous()
        self.kernel, self.scale = fsr.kernels.gaussian(9, 3) if kernel is None else kernel, scale
        self.op = fsr.BlurDownsample(self.kernel, scale)
        self.y = add_noise(self.op(self.truth), bsnr)
        # The paper interpolates about pixel centres, though it samples from index 0.
        self.bicubic = interpolate(fsr.Resize(scale), self.y)
        self.aligned = interpolate(self.op, self.y)

    def scores(self, x: Tensor) -> dict[str, float]:
        result = scores(x, self.truth, self.bicubic)
        return {name: result[name] for name in ("PSNR", "ISNR", "SSIM")}
