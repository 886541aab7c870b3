"""`upscale` on microscope stacks, beside Richardson–Lucy."""

import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice, product
from multiprocessing import get_context
from statistics import fmean
from typing import Annotated, Any

import numpy as np
import torch
import typer
from scipy import fft, ndimage, signal
from skimage import restoration

import fsr_torch as fsr
import fsr_torch.dask
from benchmarks.specimens import SPECIMENS, Array, Stack, confocal, light_sheet, widefield
from benchmarks.timing import machine, medians, show

_MOST_ITERATIONS = 300


def richardson_lucy(y: Array, psf: Array) -> Iterator[Array]:
    """Every iterate, with the borders of Bertero and Boccacci (2005): what lies beyond y is solved for."""
    size = [fft.next_fast_len(n + k - 1, real=True) for n, k in zip(y.shape, psf.shape, strict=True)]
    spectrum = fft.rfftn(psf, size)
    samples = tuple(slice(k - 1, k - 1 + n) for n, k in zip(y.shape, psf.shape, strict=True))
    inner = tuple(slice(k // 2, k // 2 + n) for n, k in zip(y.shape, psf.shape, strict=True))

    def spread(w: Array) -> Array:
        canvas = np.zeros(size, y.dtype)
        canvas[samples] = w
        return fft.irfftn(fft.rfftn(canvas) * spectrum.conj(), size).clip(0) + 1e-3

    seen, x = spread(1), np.full(size, y.mean())
    while True:
        x = x * spread(y / fft.irfftn(fft.rfftn(x) * spectrum, size)[samples].clip(1e-6)) / seen
        yield x[inner]


def psnr(x: Array, stack: Stack) -> float:
    """The peak is the truth's, above the offset."""
    return float(10 * np.log10((stack.truth.max() - stack.offset) ** 2 / np.square(x - stack.truth).mean()))


def best_of_richardson_lucy(stack: Stack) -> tuple[float, int]:
    """Its PSNR and its iteration. It is told the camera's offset, and the truth says when to stop."""
    iterates = richardson_lucy((stack.y - stack.offset).clip(0), stack.psf)
    scores = [psnr(x + stack.offset, stack) for x in islice(iterates, _MOST_ITERATIONS)]
    return max(scores), int(np.argmax(scores)) + 1


def deconvolved(y: Array, psf: Array, **options: Any) -> Array:
    return fsr.upscale(torch.from_numpy(y)[None, None], 1, kernel=torch.from_numpy(psf), **options)[
        0, 0
    ].numpy()


def quality() -> None:
    rows: list[dict[str, Any]] = []
    for specimen in SPECIMENS:
        stack = specimen.stack()
        x, (best, iteration) = deconvolved(stack.y, stack.psf), best_of_richardson_lucy(stack)
        light = (x - stack.offset).sum() / (stack.truth - stack.offset).sum()
        rows.append(
            {
                "specimen": str(specimen),
                "planes": specimen.planes,
                "photons": specimen.photons,
                "input": psnr(stack.y, stack),
                "Richardson–Lucy": best,
                "at": iteration,
                "ours": psnr(x, stack),
                "gain": psnr(x, stack) - best,
                "error of the light, %": 100 * (light - 1),
            }
        )
    show(f"PSNR; the mean gain is {fmean(row['gain'] for row in rows):.2f} dB", rows)


def spots() -> None:
    """Isolated spots on a ground of 20 photons. Each is summed over 9³ voxels."""
    rows, random = [], np.random.default_rng(0)
    places = list(product([16], range(16, 96, 32), range(16, 96, 32)))
    fluxes = np.geomspace(2e4, 2e6, len(places))
    for make, width in product((widefield, confocal, light_sheet), (0, 1)):
        psf, scene = (make() / make().sum()).astype(np.float32), np.zeros((32, 96, 96))
        scene[*np.transpose(places)] = fluxes
        mean = signal.fftconvolve(ndimage.gaussian_filter(scene, width), psf, "same") + 20
        x = deconvolved(random.poisson(mean).astype(np.float32), psf) - 20
        errors = 100 * abs(ndimage.uniform_filter(x, 9)[*np.transpose(places)] * 9**3 / fluxes - 1)
        rows.append({"PSF": make.__name__, "width": width, "mean, %": errors.mean(), "most, %": errors.max()})
    show("The error of a spot's light, from 20,000 to 2 million photons", rows)


def speed() -> None:
    rows = []
    for specimen, side in (*((SPECIMENS[i], 96) for i in (3, 0, 7, 12)), (SPECIMENS[9], 256)):
        _, y, psf, _ = specimen.stack(side)
        theirs = partial(restoration.richardson_lucy, y, psf, 50, clip=False)
        times = medians({"ours": partial(deconvolved, y, psf), "scikit-image": theirs}, 0, 3)
        ratio = {"ratio": times["ours"] / times["scikit-image"]}
        rows.append({"stack": y.shape, "PSF": psf.shape, **{k: v / 1e3 for k, v in times.items()}, **ratio})
    show("Seconds, beside 50 iterations of scikit-image's in float32", rows, ".2f")


def growth() -> None:
    _, y, psf, _ = SPECIMENS[7].stack()
    rows = []
    for shape in ((16, 80, 80), (40, 160, 160), (100, 320, 320)):
        large = np.pad(y, [(0, n) for n in shape], "symmetric")[*map(slice, shape)].copy()
        deconvolved(y, psf)
        start = time.perf_counter()
        deconvolved(large, psf)
        rows.append({"stack": shape, "voxels": large.size, "seconds": time.perf_counter() - start})
    show("Ten times the voxels in each row", rows, ".2f")


def _inner_task() -> dict[str, float]:
    """A task with neighbours on all sides. Its first plane is compared with a solve without a seam there."""
    y = SPECIMENS[11]._replace(planes=192).stack(192).y.astype(np.uint16)
    lazy = fsr_torch.dask.upscale(y, (2, 2, 2), blur=1.5)
    start = time.perf_counter()
    task = lazy.blocks[1, 1, 1].compute(scheduler="synchronous")
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    around = torch.from_numpy(y[32:96, 64:128, 64:128].astype(np.float32))[None, None]
    across = fsr.upscale(around, 2, blur=1.5, tile=0)[0, 0, 64, 32:-32, 32:-32].numpy()
    seam = abs(task[0, 32:-32, 32:-32] - across) / np.ptp(task)
    return {
        "seconds": seconds,
        "peak, GB": peak * 1024e-9,
        "seam, RMS in %": 100 * np.square(seam).mean() ** 0.5,
    }


def streamed() -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for its own peak of memory
        show("A streamed task of 128³ at ×2", [pool.submit(_inner_task).result()], ".2f")


_PARTS = {part.__name__: part for part in (quality, spots, speed, growth, streamed)}


def main(part: Annotated[list[str] | None, typer.Option(help=f"Any of {', '.join(_PARTS)}.")] = None) -> None:
    print(machine())
    for name in part or _PARTS:
        _PARTS[name]()


if __name__ == "__main__":
    typer.run(main)
