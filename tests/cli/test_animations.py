"""Animations, GIF and Radiance's files, read back by Pillow and OpenCV."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

DURATIONS = [40, 80, 120, 40]
SUFFIXES = ["gif", "png", "webp"]


def animate(name, transparent=False, loop=0):
    """A square moves along the top of a still photograph, and the last frame has noise there."""
    still = np.array(Image.open("big.png").quantize(200).convert("RGBA"))
    still[-20:, -20:, 3] = 0 if transparent else 255
    frames = [still.copy() for _ in DURATIONS]
    for k, frame in enumerate(frames):
        frame[2:10, 10 * k : 10 * k + 8] = (0, 0, 0, 0) if transparent else (250, 250, 250, 255)
    frames[-1][:24, 50:, :3] = 255 * np.random.default_rng(0).integers(2, size=(24, 70, 1))
    first, *rest = (Image.fromarray(frame if transparent else frame[..., :3]) for frame in frames)
    options = {"disposal": 2} if name.endswith("gif") else {"lossless": True}
    options |= {} if loop is None else {"loop": loop}
    first.save(name, save_all=True, append_images=rest, duration=DURATIONS, **options)


def played(name):
    with Image.open(name) as image:
        frames = [(np.array(f.convert("RGBA")), f.info["duration"]) for f in ImageSequence.Iterator(image)]
        return (
            np.stack([samples for samples, _ in frames]),
            [time for _, time in frames],
            image.info.get("loop"),
        )


@pytest.mark.parametrize("target", SUFFIXES)
@pytest.mark.parametrize("source", SUFFIXES)
def test_timing_and_transparency_pass_among_the_formats(fsr, source, target):
    animate(f"in.{source}", transparent=True)
    fsr(f"upscale in.{source} -s 2 --method l2 -o out.{target}")
    frames, durations, loop = played(f"out.{target}")
    assert (frames.shape, durations, loop) == ((4, 192, 240, 4), DURATIONS, 0)
    assert frames[:, -30:, -30:, 3].max() == 0
    assert frames[:, 12, 8::20, 3][:, :4].tolist() == (255 - 255 * np.eye(4)).tolist()
    assert (
        np.abs(frames[:, 60:140:2, ::2, :3] - played(f"in.{source}")[0][:, 30:70, :, :3].astype(int)).mean()
        < 8
    )


@pytest.mark.parametrize(
    ("source", "loop", "target", "expected"),
    [
        ("gif", 3, "gif", 3),
        ("gif", None, "gif", None),
        ("gif", None, "webp", 1),
        ("gif", 2, "png", 3),
        ("png", 1, "gif", None),
        ("webp", 5, "png", 5),
    ],
)
def test_it_plays_as_often_as_before(fsr, source, loop, target, expected):
    animate(f"in.{source}", loop=loop)
    fsr(f"upscale in.{source} -s 1 --method l2 -o out.{target}")
    assert played(f"out.{target}")[2] == expected


@pytest.mark.parametrize("method", ["unrolled", "gradient"])
@pytest.mark.parametrize("target", ["png", "gif"])
def test_what_stands_still_does_not_flicker(fsr, method, target):
    animate("in.png")
    fsr(f"upscale in.png -s 2 --method {method} -o out.{target}")
    far = played(f"out.{target}")[0][:, 140:]
    assert (far != far[0]).mean() < 1e-3


def test_a_folder_keeps_animations_and_spares_still_gifs_their_palette(fsr):
    Path("in").mkdir()
    animate("in/a.gif")
    Image.open("small.png").save("in/b.gif")
    Path("in/cube.hdr").write_text("ENVI\nsamples = 4\n")
    fsr("upscale in -s 2 --method l2 -o out")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.gif", "b.png"]


def test_other_commands_and_formats(fsr):
    animate("in.png")
    fsr("degrade in.png -s 2 -o small.webp")
    assert played("small.webp")[0].shape == (4, 48, 60, 4)
    assert "write a .png, .webp or .gif" in fsr("upscale in.png -s 2 -o out.jpg", status=1)
    assert "timing" in fsr("upscale in.png -s 1 --method l2 -o out.tif")
    assert tifffile.imread("out.tif").shape == (4, 96, 120, 3)
    assert "cannot hold 4 pages" in fsr("upscale out.tif -s 1 -o out.gif", status=1)
    assert "184,320 pixels" in fsr("upscale in.png -s 2 -o out.png --max-pixels 100000", status=1)
    fsr("fuse in.png -s 1 --method l2 -o fused.png")
    assert getattr(Image.open("fused.png"), "n_frames", 1) == 1


def test_a_still_gif(fsr):
    assert "colours, so it has 255" in fsr("upscale small.png -s 2 -o out.gif")
    fsr("upscale small.png -s 2 -o out.png")
    ours, full = (np.asarray(Image.open(name).convert("RGB"), int) for name in ("out.gif", "out.png"))
    assert np.abs(ours - full).mean() < 3

    Image.open("small.png").convert("L").save("grey.png")
    for suffix in ("gif", "png"):
        assert "warning" not in fsr(f"upscale grey.png -s 2 -o grey-out.{suffix}")
    assert np.array_equal(Image.open("grey-out.gif").convert("L"), Image.open("grey-out.png"))


@pytest.mark.parametrize("width", [5, 40], ids=["flat", "run lengths"])
def test_a_radiance_file(fsr, width):
    light = (np.asarray(Image.open("small.png"), np.float32)[:, :width] / 255) ** 2.2
    light[4:6, 2:4] = 5000
    cv2.imwrite("in.hdr", light[..., ::-1])
    Path("in.hdr").write_bytes(Path("in.hdr").read_bytes().replace(b"FORMAT", b"EXPOSURE=2\nFORMAT"))
    assert "warning" not in fsr("upscale in.hdr -s 2 -o out.hdr")
    assert "EXPOSURE" in fsr("upscale in.hdr -s 2 -o out.tif")
    assert b"\nEXPOSURE=2\n" in Path("out.hdr").read_bytes()
    stored, exact = cv2.imread("out.hdr", cv2.IMREAD_UNCHANGED)[..., ::-1], tifffile.imread("out.tif")
    assert exact.min() >= 0
    assert (np.abs(stored - exact) <= exact.max(2, keepdims=True) / 128).all()
    np.testing.assert_allclose(exact[30:].mean((0, 1)), light[15:].mean((0, 1)), rtol=0.03)


def test_radiances_other_orders_and_losses(fsr):
    tifffile.imwrite("in.tif", np.linspace(-1, 9, 200, dtype=np.float32).reshape(10, 20))
    told = fsr("upscale in.tif -s 1 --method l2 -o a.hdr")
    assert all(what in told for what in ("negative samples", "grey", "8 significant bits"))
    Path("b.hdr").write_bytes(Path("a.hdr").read_bytes().replace(b"-Y 10", b"+Y 10"))
    fsr("upscale b.hdr -s 1 --method l2 -o b.tif")
    assert tifffile.imread("b.tif")[0].mean() > 8
    Path("c.hdr").write_bytes(Path("a.hdr").read_bytes()[:-40])
    assert "truncated" in fsr("upscale c.hdr -s 1 -o c.tif", status=1)
