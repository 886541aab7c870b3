"""`fsr fuse`, and the options for the blur."""

from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio as psnr

from benchmarks import bursts


def pixels(path):
    return np.asarray(Image.open(path))


@pytest.fixture
def frames(fsr, photo):
    y, truth = bursts.burst(
        photo[..., :108, :108], 5, 2, 0.7, 0.003, bursts.shifted(bursts.random_shifts(5, 2), 2), 3
    )
    *frames, truth = (
        v.permute(1, 2, 0).mul(255).round().clamp(0, 255).byte().numpy() for v in (*y[0], truth[0])
    )
    Path("in").mkdir()
    for number, frame in enumerate(frames, 8):
        Image.fromarray(frame).save(f"in/{number}.png")
    Image.fromarray(truth).save("truth.png")
    return np.stack(frames)


def test_a_folder_files_pages_and_a_video_agree(fsr, frames):
    options = "-s 2 --method gradient --blur 0.7 --overwrite -o"
    assert "used 5 of 5 frames (0, 1, 2, 3, 4), with 2 as the reference" in fsr(
        f"fuse in {options} folder.png"
    )
    fsr(f"upscale in/10.png {options} one.png")
    assert psnr(pixels("truth.png"), pixels("folder.png")) > psnr(pixels("truth.png"), pixels("one.png")) + 1
    tifffile.imwrite("pages.tif", frames, photometric="rgb")
    with av.open("clip.mkv", "w") as container:
        stream = container.add_stream("ffv1", 25, width=48, height=48, pix_fmt="bgr0")
        for frame in (*frames[:2], *frames, *frames):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())
    for source in (
        " ".join(f"in/{n}.png" for n in range(8, 13)),
        "pages.tif",
        "clip.mkv --reference 4 --count 5",
    ):
        fsr(f"fuse {source} {options} out.png")
        np.testing.assert_array_equal(pixels("out.png"), pixels("folder.png"))
    assert "use `fsr fuse`" in fsr("upscale clip.mkv -s 2 -o other.png", status=1)
    assert "ends before frame 50" in fsr(f"fuse clip.mkv --start 50 {options} out.png", status=1)


def test_deep_grey_frames_and_the_reference(fsr, frames):
    tifffile.imwrite("deep.tif", frames[..., 1].astype(np.uint16) * 16)
    assert "with 0 as the reference" in fsr("fuse deep.tif -s 2 --reference 0 -o out.tif")
    out = tifffile.imread("out.tif")
    assert (out.shape, out.dtype) == ((96, 96), np.uint16)
    assert np.abs(out.reshape(48, 2, 48, 2).mean((1, 3)) / 16 - frames[0, ..., 1]).mean() < 2


@pytest.mark.usefixtures("frames")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fuse in small.png -s 2 -o out.png", "small.png is 40x32 with 3 channels of uint8, but"),
        ("fuse in -s 2 -o in/9.png --overwrite", "is an input"),
        ("fuse in -s 2 --reference 7 -o out.png", "read frames 0 to 4"),
        ("upscale small.png -s 2 --save-kernel k.npy -o out.png", "give --blur auto too"),
        ("upscale in -s 2 --blur auto --save-kernel k.npy -o out", "give one picture"),
        ("upscale small.png -s 2 --blur wide -o out.png", "got 'wide'"),
        ("upscale small.png -s 2 --blur 1,2,3 -o out.png", "each of 2 axes"),
        ("degrade big.png -s 2 --blur auto -o out.png", "give its width"),
    ],
)
def test_errors(fsr, line, message):
    assert message in fsr(line, status=1)


@pytest.mark.parametrize("suffix", ["npy", "tif", "csv"])
def test_an_estimated_kernel_is_suggested_saved_and_loaded_again(fsr, suffix):
    fsr("degrade big.png -s 2 --blur 2,1.4 -o soft.png")
    assert "try --blur auto" in fsr("upscale soft.png -s 2 --method l2 -o plain.png")
    fsr(f"upscale soft.png -s 2 --blur auto --save-kernel k.{suffix} -o auto.png")
    assert (
        fsr(f"upscale soft.png -s 2 --kernel k.{suffix} -o again.png") == "soft.png -> again.png (120x96)\n"
    )
    plain, *others = (psnr(pixels("big.png"), pixels(f"{name}.png")) for name in ("plain", "auto", "again"))
    assert min(others) > plain + 1.5
