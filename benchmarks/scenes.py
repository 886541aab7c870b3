"""Every method of `upscale` on scenes that are no photographs, at ranges from 1e-3 to 1e6."""

import time
from itertools import product
from typing import Any

import numpy as np
import torch
import typer
from PIL import Image, ImageDraw
from skimage import data, restoration, transform
from torch import Tensor

import fsr_torch as fsr
from benchmarks.timing import machine, show
from fsr_torch.metrics import psnr
from fsr_torch.support.names import METHODS

SCENES, BLUR = ("points", "filaments", "text", "phantom"), 1.5


def scene(name: str, side: int, seed: int = 0) -> Tensor:
    """(1, 1, side, side), from about 0 to 1."""
    random, image = np.random.default_rng(seed), Image.new("F", (side, side))
    pen = ImageDraw.Draw(image)
    if name == "points":
        for (i, j), level in zip(
            star_places(side), np.geomspace(1, 0.003, len(star_places(side))), strict=True
        ):
            pen.point((j, i), float(level))
    elif name == "filaments":
        for _ in range(side // 20):
            path = random.uniform(0, side, 2) + (
                random.normal(0, 1, 2) + random.normal(0, 0.2, (60, 2)).cumsum(0)
            ).cumsum(0)
            pen.line([tuple(point) for point in path], random.uniform(0.3, 1))
    elif name == "text":
        page = Image.new("L", (side, side), 255)
        for top in range(2, side - 16, 20):
            ImageDraw.Draw(page).text(
                (3, top), "".join(random.choice(list("aegkst 38.60"), 30)), 0, font_size=15
            )
        image = Image.fromarray(np.asarray(page, np.float32) / 255)
    else:
        image = Image.fromarray(transform.resize(data.shepp_logan_phantom(), (side, side)).astype(np.float32))
    return torch.tensor(np.asarray(image))[None, None]


def star_places(side: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(14, side - 10, 22) for j in range(14, side - 10, 22)]


def observe(x: Tensor, scale: int, noise: float) -> Tensor:
    """`noise` is a share of y's range."""
    size = 14 - scale % 2
    y = fsr.BlurDownsample(fsr.kernels.gaussian(size, BLUR), scale, "reflect", (scale - 1) // 2)(x)
    return y + noise * (y.max() - y.min()) * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))


def gain(name: str, method: str | None, scale: int, noise: float, peak: float, side: int) -> float:
    """dB over bicubic interpolation, with the scene on a floor of a tenth of `peak`."""
    x = scene(name, side)
    y = observe(x, scale, noise)
    found = fsr.upscale((y + 0.1) * peak, scale, method=method, blur=BLUR) / peak - 0.1
    return psnr(found, x) - psnr(torch.nn.functional.interpolate(y, scale_factor=scale, mode="bicubic"), x)


def stars(side: int) -> None:
    x = 6e5 * scene("points", side)
    y, kernel = observe(x, 1, 10 / 42500) + 1000, fsr.kernels.gaussian(13, BLUR).numpy()
    ways = {
        "sparse": lambda: fsr.upscale(y, 1, method="sparse", blur=BLUR) - 1000,
        "default": lambda: fsr.upscale(y, 1, blur=BLUR) - 1000,
    }
    for n in (50, 500):  # it is given the true sky, which `sparse` has to find
        ways[f"Richardson–Lucy, {n} iterations"] = lambda n=n: torch.tensor(  # type: ignore[misc]
            restoration.richardson_lucy((y - 1000).clamp_min(0)[0, 0].numpy(), kernel, n, clip=False)
        )[None, None]
    rows = []
    for name, way in ways.items():
        way()
        start, found = time.perf_counter(), way()[0, 0]
        seconds = time.perf_counter() - start
        light = torch.stack(
            [found[i - 5 : i + 6, j - 5 : j + 6] / x[0, 0, i, j] for i, j in star_places(side)]
        )
        own, error = light[:, 5, 5] / light.sum((1, 2)), (light.sum((1, 2)) - 1).abs()
        figures = {
            "own pixel, mean": own.mean(),
            "least": own.min(),
            "error of the total, mean": error.mean(),
            "most": error.max(),
        }
        rows.append({"method": name, **figures, "seconds": seconds})
    show("Stars of 1,800 to 600,000 counts on a sky of 1000 ± 10", rows, ".3f")


def main(side: int = 128) -> None:
    print(machine())
    stars(side)
    rows: list[dict[str, Any]] = []
    for name, noise in product(SCENES, (0, 0.01)):
        cases = list(product((1, 2), (1e-3, 1, 1e6)))
        rows.append(
            {
                "scene": name,
                "noise": f"{noise:.0%}",
                **{m: min(gain(name, m, s, noise, p, side) for s, p in cases) for m in METHODS},
            }
        )
    show("The least gain over bicubic in dB, at scales 1 and 2 and three ranges", rows)


if __name__ == "__main__":
    typer.run(main)
