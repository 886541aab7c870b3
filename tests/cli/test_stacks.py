"""Microscope stacks and their PSFs in files. Any warning fails a test."""

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from scipy import ndimage, signal

from benchmarks.specimens import SPECIMENS
from fsr_torch import kernels

SIGMAS = 1.8, 1.3, 1.3
FLUXES = {(10, 10, 10): 2e4, (10, 10, 30): 1e5, (10, 30, 10): 4e5, (10, 30, 30): 1.6e6}


def counted(scene, sigmas=SIGMAS):
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, sigmas)).astype(np.uint16)


def cells(shape=(16, 32, 32)):
    return 200 + 2000.0 * (ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 2.5) > 0.02)


def spots():
    scene = np.full((20, 40, 40), 200.0)
    scene[*np.transpose(list(FLUXES))] += list(FLUXES.values())
    return scene


def bell(sigmas, taps=(15, 11, 11)):
    return kernels.gaussian(taps, sigmas).numpy()


def write(name, array, axes="ZYX", depth=0.2, width=0.1):
    metadata = {"axes": axes, "spacing": depth, "unit": "um"}
    tifffile.imwrite(name, array, imagej=True, resolution=(1 / width, 1 / width), metadata=metadata)


def read(name):
    return zarr.open_group(name)["0"][:] if name.endswith(".zarr") else tifffile.imread(name)


def error(x, truth):
    return np.square(x - truth).mean() ** 0.5


@pytest.mark.parametrize("number", [3, 4, 8, 14], ids=lambda number: str(SPECIMENS[number]))
def test_the_exact_psf_gets_no_warning_and_makes_the_stack_a_volume(fsr, number):
    stack = SPECIMENS[number].stack(40)
    write("in.tif", stack.y.astype(np.uint16))
    np.save("psf.npy", stack.psf)
    assert "warning" not in fsr("upscale in.tif -s 1 --kernel psf.npy -o out.tif")
    fsr("upscale in.tif -s 1,1,1 --kernel psf.npy --method light -o stated.tif")
    np.testing.assert_array_equal(read("out.tif"), read("stated.tif"))


@pytest.mark.parametrize("output", ["out.tif", "out.zarr"])
@pytest.mark.parametrize(("depth", "width"), [(0.1, 0.1), (0.2, 0.06), (0.3, 0.1)])
def test_a_psf_with_other_voxels_is_resampled(fsr, depth, width, output):
    write("in.tif", counted(truth := cells()))
    write("same.tif", bell(SIGMAS))
    sigmas = 1.8 * 0.2 / depth, 1.3 * 0.1 / width, 1.3 * 0.1 / width
    write("other.tif", bell(sigmas, (29, 19, 19)), depth=depth, width=width)
    fsr("upscale in.tif -s 1 --kernel same.tif -o expected.tif")
    fsr(f"upscale in.tif -s 1 --kernel other.tif -o {output}")
    assert error(read(output), truth) < 1.05 * error(read("expected.tif"), truth)


def test_a_psf_of_the_stacks_own_voxels_serves_a_larger_scale(fsr):
    write("in.tif", counted(cells()))
    write("psf.tif", bell(SIGMAS))
    fsr("upscale in.tif -s 2,1,1 --kernel psf.tif -o out.tif")
    fsr("upscale in.tif -s 2,1,1 --blur 3.6,1.3,1.3 -o expected.tif")
    assert error(read("out.tif"), read("expected.tif").astype(float)) < 40


def test_a_resolution_for_print_resamples_nothing(fsr):
    Image.fromarray((255 * bell(1.2, (9, 9)) / bell(1.2, (9, 9)).max()).astype(np.uint8)).save(
        "k.png", dpi=(72, 72)
    )
    for name, options in (("plain", {}), ("print", {"dpi": (300, 300)})):
        Image.open("small.png").save(f"{name}.png", **options)
        fsr(f"upscale {name}.png -s 2 --kernel k.png --method l2 -o {name}-out.png")
    assert Image.open("plain-out.png").tobytes() == Image.open("print-out.png").tobytes()


def test_a_psf_of_even_size_with_its_peak_on_a_voxel_moves_nothing(fsr):
    write("in.tif", counted(truth := cells()))
    for name, psf in (("odd", bell(SIGMAS)), ("even", bell(SIGMAS, (17, 13, 13))[:-1, :-1, :-1])):
        np.save(f"{name}.npy", psf)
        fsr(f"upscale in.tif -s 1 --kernel {name}.npy -o {name}.tif")
    assert error(read("even.tif"), truth) < 1.03 * error(read("odd.tif"), truth)


@pytest.mark.parametrize("output", ["out.tif", "out.zarr"])
@pytest.mark.parametrize("axes", ["ZCYX", "CYX"])
def test_each_channel_takes_its_own_psf(fsr, axes, output):
    is_stack = "Z" in axes
    widths, truth = [(1.2, 0.9, 0.9), (2.2, 1.6, 1.6)], cells()
    ys = [counted(truth, sigmas) if is_stack else counted(truth[8], sigmas[1:]) for sigmas in widths]
    psfs = [bell(sigmas) if is_stack else bell(sigmas).sum(0) for sigmas in widths]
    write("in.tif", np.stack(ys, -3), axes)
    write("psf.tif", np.stack(psfs, -3), axes)
    fsr(f"upscale in.tif -s 1 --kernel psf.tif --method light -o {output}")
    for channel, y in enumerate(ys):
        write("one.tif", y, axes.replace("C", ""))
        scale = "1,1,1" if is_stack else "1"
        own = f"--kernel psf.tif --kernel-index {channel}"
        fsr(f"upscale one.tif -s {scale} {own} --method light -o alone.tif --overwrite")
        found = read(output).take(channel, 0 if output == "out.zarr" else -3)
        np.testing.assert_allclose(found, read("alone.tif"), atol=3)
    write("three.tif", np.stack([*ys, ys[0]], -3), axes)
    assert "3 channels, and the kernel has 2" in fsr(
        "upscale three.tif -s 1 --kernel psf.tif -o x.tif", status=1
    )


@pytest.mark.parametrize("name", ["psf.tif", "psf.npy"])
def test_each_colour_takes_its_own_psf(fsr, name):
    psf = np.stack([bell(sigma, (15, 15)) for sigma in (0.6, 1.2, 1.8)], -1)
    np.save("psf.npy", psf)
    tifffile.imwrite("psf.tif", psf, photometric="rgb")
    truth = np.asarray(Image.open("big.png").convert("RGB"), float)
    y = signal.fftconvolve(np.pad(truth, [(7, 7), (7, 7), (0, 0)], "reflect"), psf, "valid", (0, 1))
    fsr(f"degrade big.png -s 1 --kernel {name} -o in.png")
    np.testing.assert_allclose(np.asarray(Image.open("in.png")), y, atol=0.51)
    fsr(f"upscale in.png -s 1 --kernel {name} -o out.png")
    x = np.asarray(Image.open("out.png"))
    assert all(error(x[..., c], truth[..., c]) < 0.7 * error(y[..., c], truth[..., c]) for c in range(3))
    fsr(f"upscale in.png -s 1 --kernel {name} --luma -o luma.png")


@pytest.mark.parametrize("output", ["out.tif", "out.zarr"])
def test_spots_keep_their_light_in_a_wider_type(fsr, output):
    write("in.tif", np.stack([counted(spots()), counted(np.full((20, 40, 40), 300.0))], 1), "ZCYX")
    fsr(f"upscale in.tif -s 1 --blur 1.8,1.3,1.3 -o {output}")
    x, dim = np.moveaxis(read(output), 0 if output == "out.zarr" else 1, 0)
    assert x.dtype == np.float32
    assert dim.mean() == pytest.approx(300, rel=0.01)
    for place, flux in FLUXES.items():
        assert (x[*(slice(i - 4, i + 5) for i in place)] - 200).sum() == pytest.approx(flux, rel=0.05)


@pytest.mark.parametrize("output", ["out.tif", "out.zarr"])
def test_a_result_that_fits_keeps_its_type_and_passes_twelve_bits(fsr, output):
    write("in.tif", counted(cells() * 1.9).clip(0, 4095))
    fsr(f"upscale in.tif -s 1 --blur 1.8,1.3,1.3 --method light -o {output}")
    assert read(output).dtype == np.uint16
    assert read(output).max() > 4095


def test_a_format_without_a_wider_type_says_so(fsr):
    Image.fromarray(counted(spots()[10] / 5, 1.3)).save("stars.png")
    said = fsr("upscale stars.png -s 1 --blur 1.3 -o out.png")
    assert "cannot hold values beyond 65535, so they are clipped; write a .tif" in said
    assert np.median(Image.open("out.png")) == pytest.approx(40, abs=2)


@pytest.mark.parametrize("method", ["light", "gradient"])
@pytest.mark.parametrize("scale", [1, 2.5])
def test_a_blur_along_z_alone_at_any_scale(fsr, scale, method):
    truth = cells((80, 24, 24))
    blurred = ndimage.gaussian_filter(truth, (1.3 * scale, 0, 0))
    y = ndimage.zoom(blurred, (1 / scale, 1, 1), order=3, mode="nearest", grid_mode=True)
    write("in.tif", np.random.default_rng(0).poisson(y).astype(np.uint16))
    line = f"upscale in.tif -s {scale},1,1 --blur {1.3 * scale},0,0 --method {method}"
    fsr(f"{line} -o out.tif")
    assert error(read("out.tif"), truth) < 0.85 * error(blurred, truth)
    assert tifffile.TiffFile("out.tif").imagej_metadata["spacing"] == pytest.approx(0.2 / scale)
    fsr(f"{line} --tile 16 -o tiled.tif")
    assert error(read("tiled.tif"), truth) < 1.03 * error(read("out.tif"), truth)


def test_a_stated_size_that_no_psf_has_is_named(fsr):
    write("in.tif", counted(cells()))
    write("psf.tif", bell(0.3, (3, 3, 3)), depth=1, width=1)
    assert "pixels 10 times as large" in fsr("upscale in.tif -s 1 --kernel psf.tif -o out.tif")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("export light -s 2 -o out.onnx", "cannot be exported"),
        ("fuse small.png small.png -s 2 --method light -o out.png", "takes one frame"),
        ("upscale small.png -s 2.5 --method light -o out.png", "takes no fractions"),
        ("degrade small.png -s 2.5,1,1 --blur 1 -o out.tif", "whole number"),
    ],
)
def test_what_light_cannot_do(fsr, line, message):
    assert message in fsr(line, status=1)


def test_the_stated_noise_is_obeyed(fsr):
    write("in.tif", counted(truth := cells()))
    errors = {}
    for counts in (None, 14, 300):
        noise = f"--noise {counts}/65535" if counts else ""
        fsr(f"upscale in.tif -s 1 --blur 1.8,1.3,1.3 {noise} -o out.tif --overwrite")
        errors[counts] = error(read("out.tif"), truth)
    assert errors[14] == pytest.approx(errors[None], rel=0.05)
    assert errors[300] > 1.15 * errors[None]
