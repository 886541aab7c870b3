"""Files from other writers are read right, and ours are read right by other readers."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, ImageOps

from fsr_torch.io.files import read_colour, read_pages, write_pages
from fsr_torch.io.picture import Picture, to_samples

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
same = np.testing.assert_array_equal


def noise(*shape, dtype="uint8"):
    top = 1 if np.dtype(dtype).kind == "f" else min(np.iinfo(dtype).max, 2**40)
    return (np.random.default_rng(0).random(shape) * top).astype(dtype)


def png(path, rows, width, depth, colour, **chunks):
    """Written from the specification, since Pillow cannot write most kinds."""
    header = struct.pack(">IIBBBBB", width, len(rows), depth, colour, 0, 0, 0)
    data = zlib.compress(b"".join(b"\0" + row for row in rows))
    parts = [
        struct.pack(">I", len(body))
        + name.encode()
        + body
        + struct.pack(">I", zlib.crc32(name.encode() + body))
        for name, body in {"IHDR": header, **chunks, "IDAT": data, "IEND": b""}.items()
    ]
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))
    return read_pages(path)[0]


@pytest.mark.parametrize(("colour", "channels"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_a_deep_png_and_its_gamma(tmp_path, colour, channels):
    samples = noise(3, 5, channels, dtype="uint16")
    rows = [row.astype(">u2").tobytes() for row in samples]
    picture = png(tmp_path / "a.png", rows, 5, 16, colour, gAMA=struct.pack(">I", 100000))
    same(picture.samples, samples)
    assert picture.alpha == (channels % 2 == 0)
    write_pages(tmp_path / "b.png", [picture])
    same(read_pages(tmp_path / "b.png")[0].samples, samples)
    assert Image.open(tmp_path / "b.png").info["gamma"] == 1


def test_few_bits_palettes_and_transparent_colours(tmp_path):
    path = tmp_path / "a.png"
    same(png(path, [b"\x5f"], 2, 4, 0, tRNS=b"\0\x0f").samples, [[[85, 255], [255, 0]]])
    same(png(path, [b"\x40"], 2, 1, 3, PLTE=b"abcdef", tRNS=b"\7").samples, [[[*b"abc", 7], [*b"def", 255]]])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
def test_every_orientation(tmp_path, orientation, suffix):
    image, path = Image.fromarray(noise(6, 9, 3)), tmp_path / f"a.{suffix}"
    image.getexif()[ExifTags.Base.Orientation] = orientation
    image.save(path, exif=image.getexif(), progressive=True)
    expected = ImageOps.exif_transpose(image if suffix == "tif" else Image.open(path))
    same(read_pages(path)[0].samples, expected)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "YCbCr"])
@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_pillows_tiffs(tmp_path, mode, compression):
    image = Image.fromarray(noise(6, 8, 4) if "A" in mode else noise(6, 8, 3)).convert(mode)
    image.save(tmp_path / "a.tif", compression=compression)
    (picture,) = read_pages(tmp_path / "a.tif")
    expected = image.convert({"1": "L", "P": "RGB", "YCbCr": "RGB"}.get(mode, mode))
    # From YCbCr, Pillow rounds down.
    np.testing.assert_allclose(picture.samples.squeeze().astype(int), expected, atol=int(mode == "YCbCr"))
    assert (picture.alpha, picture.cmyk) == ("A" in mode, mode == "CMYK")


def test_rarer_tiffs(tmp_path):
    def read(array, **options):
        tifffile.imwrite(tmp_path / "a.tif", array, **options)
        return read_pages(tmp_path / "a.tif")[0].samples

    rgb = noise(5, 6, 3, dtype="uint16")
    same(read(np.moveaxis(rgb, 2, 0), photometric="rgb", planarconfig="separate", byteorder=">"), rgb)
    same(read(rgb[..., 0], photometric="miniswhite"), 65535 - rgb[..., :1])
    multiplied = np.array([[[10, 20, 30, 51]]], np.uint8)
    same(read(multiplied, photometric="rgb", extrasamples=["assocalpha"]), [[[50, 100, 150, 51]]])
    with pytest.raises(ValueError, match="CIELAB; save it as"):
        read(noise(5, 6, 3), photometric="cielab")


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "int32", "int64", "float16", "float64"])
@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 1), (5, 6, 3), (1, 5, 6), (7, 5, 6), (2, 5, 6, 4)])
def test_arrays_keep_their_shape_and_values(tmp_path, dtype, shape):
    np.save(tmp_path / "a.npy", array := noise(*shape, dtype=dtype))
    pages = read_pages(tmp_path / "a.npy")
    same(to_samples(pages[0].pixels, array.dtype), pages[0].samples)
    for name in ("b.npy", "b.tif"):
        write_pages(tmp_path / name, pages)
    same(np.load(tmp_path / "b.npy"), array, strict=True)
    same(tifffile.imread(tmp_path / "b.tif"), array.squeeze(), strict=True)


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_alpha_and_profile_are_kept(tmp_path, suffix, recwarn):
    samples, path = noise(5, 6, 4) | 1, tmp_path / f"a.{suffix}"
    write_pages(path, [Picture(samples, alpha=True, profile=PROFILE)])
    same(Image.open(path), samples)
    assert Image.open(path).info["icc_profile"] == read_pages(path)[0].profile == PROFILE
    assert UserWarning not in {warning.category for warning in recwarn}


@pytest.mark.parametrize(
    ("picture", "suffix", "loss", "expected"),
    [
        (Picture(np.uint8([[[0, 51]]]), alpha=True), "jpg", "transparency", [204]),
        (Picture(np.uint16([[[257 * 9]]])), "bmp", "uint16 samples", [9]),
        (Picture(np.float32([[[3.0]]])), "png", "float32 samples.*clipped", [65535]),
        (Picture(np.uint8([[[255, 0, 0, 0]]]), cmyk=True), "png", "CMYK", [0, 255, 255]),
        (Picture(np.uint8([[[7]]])), "webp", "grey", [7, 7, 7]),
        (Picture(np.uint8([[[7]]]), profile=PROFILE), "bmp", "the ICC profile", [7]),
    ],
)
def test_each_loss_is_told(tmp_path, picture, suffix, loss, expected):
    with pytest.warns(UserWarning, match=f"cannot hold {loss}"):
        write_pages(tmp_path / f"a.{suffix}", [picture])
    same(np.ravel(Image.open(tmp_path / f"a.{suffix}")), expected)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "bmp", "npy"])
def test_a_truncated_file_is_refused(tmp_path, suffix, capfd):
    path = tmp_path / f"a.{suffix}"
    write_pages(path, [Picture(noise(30, 40, 3))] * (3 if suffix == "tif" else 1))
    content = path.read_bytes()
    for length in (0, 7, 30, *range(100, len(content) - 40, len(content) // 23), len(content) // 3):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            read_pages(path)
    assert capfd.readouterr().err == ""


def test_what_is_no_single_picture(tmp_path):
    frames = [Image.fromarray(noise(4, 4) + i) for i in range(2)]
    for name in ("a.png", "a.tif"):
        frames[0].save(tmp_path / name, save_all=True, append_images=frames[1:])
        with pytest.raises(ValueError, match="2 pages"):
            read_colour(tmp_path / name)
    for array, message in ((np.full((2, 2), np.nan), "4 of its samples are NaN"), (np.ones(3), "shape is")):
        np.save(tmp_path / "a.npy", array)
        with pytest.raises(ValueError, match=message):
            read_pages(tmp_path / "a.npy")
