"""`fsr upscale` without options, beside bicubic interpolation, on pictures that are spoilt as real ones."""

import io
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageEnhance, ImageFilter, ImageOps
from scipy import ndimage
from skimage import exposure, restoration
from skimage.util import img_as_float, img_as_ubyte, random_noise

import fsr_torch as fsr
from benchmarks.data import colour, pictures
from benchmarks.parts import run_parts
from benchmarks.quality import rounded
from benchmarks.timing import medians, show
from fsr_torch.io.files import read_pages, to_image
from fsr_torch.io.picture import to_tensor
from fsr_torch.metrics import psnr
from fsr_torch.operators.interface import interpolate
from fsr_torch.restore.pictures import upscale_pages

Resampling = Image.Resampling
Way = Callable[[Image.Image, int], Image.Image]
"""Takes the sharp picture and the scale."""
_SIDE = 384


def reduced(image: Image.Image, scale: int, how: Resampling = Resampling.BICUBIC) -> Image.Image:
    return image.resize((image.width // scale, image.height // scale), how)


def after(spoil: Callable[[Image.Image], Image.Image]) -> Way:
    return lambda image, scale: spoil(reduced(image, scale))


def on_floats(spoil: Callable[[Any], Any]) -> Way:
    return after(lambda image: Image.fromarray(img_as_ubyte(spoil(img_as_float(image)).clip(0, 1))))


def noisy(**options: Any) -> Way:
    return on_floats(partial(random_noise, rng=0, **options))


def coded(image: Image.Image, kind: str, **options: Any) -> Image.Image:
    file = io.BytesIO()
    image.save(file, kind, **options)
    return Image.open(file)


def unsharp(image: Image.Image, radius: float, percent: int) -> Image.Image:
    return image.filter(ImageFilter.UnsharpMask(radius, percent))


def without_antialiasing(image: Image.Image, scale: int) -> Image.Image:
    """As OpenCV and GPUs reduce by default."""
    x = to_tensor(np.asarray(image))
    return to_image(torch.nn.functional.interpolate(x, scale_factor=1 / scale, mode="bilinear"))


def grain(y: Any) -> Any:
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=y.shape[:2]), 0.6)
    return y + 0.03 * (noise / noise.std())[..., None]


def scan_lines(y: Any) -> Any:
    return y * (1 + 0.08 * (-1) ** np.arange(len(y)))[:, None, None]


def demosaicked(y: Any) -> Any:
    """Bilinearly, from a Bayer sensor."""
    rows, columns = np.indices(y.shape[:2]) % 2
    masks = np.stack([rows + columns == n for n in range(3)], -1).astype(float)
    weights = np.outer([1, 2, 1], [1, 2, 1])[..., None]
    return ndimage.convolve(y * masks, weights) / ndimage.convolve(masks, weights)


def fringed(y: Any) -> Any:
    return np.stack([np.roll(y[..., 0], 1, 1), y[..., 1], np.roll(y[..., 2], -1, 1)], -1)


def deconvolved(y: Any) -> Any:
    kernel = fsr.kernels.gaussian(5, 0.7).numpy()[..., None]
    padded = np.pad(y, ((16, 16), (16, 16), (0, 0)), "reflect")
    return restoration.richardson_lucy(padded, kernel, 5)[16:-16, 16:-16]


WAYS: dict[str, Way] = {
    "clean": reduced,
    "reduced by Lanczos": partial(reduced, how=Resampling.LANCZOS),
    "reduced by a box": partial(reduced, how=Resampling.BOX),
    "reduced by the nearest": partial(reduced, how=Resampling.NEAREST),
    "reduced without antialiasing": without_antialiasing,
    "blurred": after(lambda image: image.filter(ImageFilter.GaussianBlur(0.8))),
    "unsharp mask, mild": after(partial(unsharp, radius=1, percent=50)),
    "unsharp mask, strong": after(partial(unsharp, radius=2, percent=150)),
    "sharpened, then JPEG 85": after(lambda image: coded(unsharp(image, 1, 100), "JPEG", quality=85)),
    "dithered to the web's colours": after(lambda image: image.convert("P")),
    "32 colours": after(lambda image: image.quantize(32)),
    "4 bits": after(lambda image: ImageOps.posterize(image, 4)),
    "white noise": noisy(var=0.03**2),
    "speckle": noisy(mode="speckle", var=0.01),
    "colour fringes": on_floats(fringed),
    "grain": on_floats(grain),
    "salt and pepper": noisy(mode="s&p", amount=0.005),
    "scan lines": on_floats(scan_lines),
    "median filter": after(lambda image: image.filter(ImageFilter.MedianFilter())),
    "JPEG 60": after(partial(coded, kind="JPEG", quality=60)),
    "WebP 60": after(partial(coded, kind="WEBP", quality=60)),
    # The inspector was trained on none of the following.
    "*AVIF 50": after(partial(coded, kind="AVIF", quality=50)),
    "*JPEG 2000 at 1:20": after(partial(coded, kind="JPEG2000", quality_layers=[20], irreversible=True)),
    "*a 3×3 sharpening": after(lambda image: ImageEnhance.Sharpness(image).enhance(2.5)),
    "*Richardson–Lucy": on_floats(deconvolved),
    "*local contrast": on_floats(partial(exposure.equalize_adapthist, clip_limit=0.005)),
    "*bilinear demosaicking": on_floats(demosaicked),
    "*one bit for each colour": after(
        lambda im: Image.merge("RGB", [c.convert("1").convert("L") for c in im.split()])
    ),
}


def training_pictures(data: Path) -> list[Image.Image]:
    files = pictures(data / "train" / "kodak24")[::4] + pictures(data / "train" / "gb82")[::7]
    return [middle(path, _SIDE) for path in files]


def middle(path: Path, side: int) -> Image.Image:
    image = to_image(colour(path))
    left, top = ((n - side) // 2 for n in image.size)
    return image.crop((left, top, left + side, top + side))


def scores(small: Image.Image, truth: Image.Image, border: int = 0, **options: Any) -> tuple[float, float]:
    """The PSNR of bicubic interpolation, and that of the command's way from a file to a file."""
    scale = truth.width // small.width
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "small")
        if small.format == "JPEG":
            path.write_bytes(small.fp.getvalue())  # type: ignore[attr-defined]
        else:
            small.convert("RGB").save(path, "PNG")
        pages = read_pages(path)
    run = partial(fsr.upscale, scale=scale, **options)
    (large,) = upscale_pages(pages, run, None, False, False, False, torch.device("cpu"))
    inner = (..., slice(border, -border or None), slice(border, -border or None))
    x = to_tensor(np.asarray(truth))[inner]
    return psnr(rounded(interpolate(fsr.Resize(scale), pages[0].pixels))[inner], x), psnr(
        large.pixels[inner], x
    )


def gain(small: Image.Image, truth: Image.Image) -> tuple[float, bool]:
    """In dB over bicubic interpolation, and whether it came with a warning."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        plain, ours = scores(small, truth)
    return ours - plain, bool(caught)


def ways(data: Path) -> None:
    truths, rows = training_pictures(data), []
    for name, way in WAYS.items():
        row: dict[str, Any] = {"way": name}
        silent = []
        for scale in (2, 4):
            results = [gain(way(x, scale), x) for x in truths]
            gains = [decibels for decibels, _ in results]
            row |= {f"×{scale} mean": fmean(gains), f"×{scale} worst": min(gains)}
            silent += [decibels for decibels, is_warned in results if not is_warned]
        warned = 2 * len(truths) - len(silent)
        rows.append(row | {"warnings": warned, "worst without one": min(silent, default=None)})
    show(f"dB over bicubic on {len(truths)} pictures; * is unlike the inspector's training", rows, ".2f")


def jpeg(data: Path) -> None:
    truths = [middle(path, 256) for path in pictures(data / "test" / "cbsd68")[::7]]
    kernel = fsr.kernels.gaussian(9, 1.2)
    jobs: dict[str, tuple[Any, dict[str, Any]]] = {
        "×2": (fsr.Resize(2), {}),
        "deblurring": (fsr.BlurDownsample(kernel, 1, "reflect"), {"kernel": kernel}),
    }
    rows = []
    for name, (op, options) in jobs.items():
        smalls = [to_image(op(to_tensor(np.asarray(x)))) for x in truths]
        plain: dict[str, Any] = {"job": name, "way": "bicubic"}
        ours: dict[str, Any] = {"job": name, "way": "ours"}
        for quality in (None, 95, 90, 75, 50, 30):
            files = [y if quality is None else coded(y, "JPEG", quality=quality) for y in smalls]
            pairs = [scores(y, x, 4, **options) for y, x in zip(files, truths, strict=True)]
            column = str(quality or "no JPEG")
            plain[column], ours[column] = map(fmean, zip(*pairs, strict=True))
        rows += [plain, ours]
    show("PSNR by JPEG's quality", rows, ".2f")


def cost(data: Path) -> None:
    network, row = fsr.pretrained(), {}
    for side in (128, 256, 512):
        y = to_tensor(np.asarray(middle(pictures(data / "train" / "kodak24")[0], side)))
        run = partial(fsr.upscale, y, 2, weights=network)
        times = medians({"judged": run, "stated": partial(run, filter="bicubic")}, 3)
        row[f"{side}×{side}"] = times["judged"] / times["stated"]
    show("The time at ×2, over that with a stated filter", [row], ".2f")


if __name__ == "__main__":
    run_parts(ways, jpeg, cost)
