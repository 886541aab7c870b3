"""Measured data keeps its values, its axes and its place, as other libraries read them."""

import sys
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pillow_heif
import pytest
import rasterio
import tifffile
from PIL import ExifTags, Image

same, near = np.testing.assert_array_equal, np.testing.assert_allclose
QUICK = "--method l2 --noise 0 --overwrite"
alignments = pytest.mark.parametrize("align", ["", "--align corner --blur 0.6"])


@alignments
@pytest.mark.parametrize("kind", ["Area", "Point"])
@pytest.mark.parametrize("turn", [0, 3])
def test_a_geotiff_shows_the_same_slope_at_the_same_places(fsr, align, kind, turn):
    def heights(transform, size):
        east, north = transform * (np.mgrid[:size, :size][::-1] + 0.5)
        return (east - 5e5) + 2 * (north - 5e6)

    transform = rasterio.Affine(10, turn, 5e5, turn, -10, 5e6)
    options = {
        "width": 24,
        "height": 24,
        "count": 1,
        "dtype": "float32",
        "crs": "EPSG:32632",
        "transform": transform,
    }
    with rasterio.open("in.tif", "w", **options) as file:
        file.update_tags(AREA_OR_POINT=kind)
        file.write(heights(transform, 24), 1)
        file.scales = (0.5,)
    fsr(f"upscale in.tif -s 3 -o out.tif {QUICK} {align}")
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.scales) == ("EPSG:32632", (0.5,))
        near(file.read(1)[18:-18, 18:-18], heights(file.transform, 72)[18:-18, 18:-18], atol=0.3)
    assert "cannot hold the georeferencing" in fsr(f"upscale in.tif -s 1 -o out.npy {QUICK}")


@pytest.mark.parametrize(
    ("dtype", "mark"),
    [("float32", -9999), ("float32", np.nan), ("uint8", 0), ("float32", -3.4028234e38), ("int16", None)],
)
def test_holes_stay_holes_and_touch_nothing(fsr, dtype, mark):
    hole = np.zeros((20, 24), bool)
    hole[5:12, 8:15] = hole[0, 0] = True
    data = np.where(hole, 9999 if mark is None else mark, 100 + np.arange(24)).astype(dtype)
    options = {
        "width": 24,
        "height": 20,
        "count": 1,
        "dtype": dtype,
        "transform": rasterio.Affine.scale(2, -2),
    }
    with rasterio.open("in.tif", "w", nodata=mark, **options) as file:
        file.write(data, 1)
        if mark is None:
            file.write_mask(~hole)
    fsr("upscale in.tif -s 2 -o out.tif")
    with rasterio.open("out.tif") as file:
        out = file.read(1, masked=True)
    same(out.mask, hole.repeat(2, 0).repeat(2, 1))
    assert abs(out - (99.75 + np.arange(48) / 2)).max() < 1.5
    assert "which samples are missing" in fsr(f"upscale in.tif -s 1 -o out.png {QUICK}")


@pytest.mark.parametrize("top", [np.float16(65504), np.float32(3e38), np.float32(1e-30)])
def test_no_value_becomes_nan_or_infinite(fsr, top):
    np.save("in.npy", np.kron([[-1, 1]], np.ones((8, 8))).astype(top.dtype) * top)
    fsr("upscale in.npy -s 2 -o out.npy")
    out = np.load("out.npy")
    assert np.isfinite(out).all()
    near(out[8, [3, -3]] / top, [-1, 1], atol=0.03)


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_a_hyperstack_keeps_its_axes_and_its_voxels(fsr, flavour):
    data = np.broadcast_to(np.uint16([[100, 900], [300, 700]])[:, None, :, None, None], (2, 3, 2, 6, 8))
    sizes = {"spacing": 0.8, "unit": "um"}
    if flavour == "ome":
        sizes = {
            "PhysicalSizeX": 0.2,
            "PhysicalSizeY": 0.2,
            "PhysicalSizeZ": 0.8,
            "Channel": {"Name": ["a", "b"]},
        }
    tifffile.imwrite(
        "in.tif", data, resolution=(5, 5), metadata={"axes": "TZCYX", **sizes}, **{flavour: True}
    )
    for scale, depth in (("2", 1), ("4,2,2", 4)):
        fsr(f"upscale in.tif -s {scale} -o out.tif {QUICK}")
        with tifffile.TiffFile("out.tif") as file:
            assert file.series[0].axes == "TZCYX"
            same(file.asarray(), np.broadcast_to(data[:, :1, :, :1, :1], (2, 3 * depth, 2, 12, 16)))
            if flavour == "ome":
                pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
                near([pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]], [0.1, 0.8 / depth])
                assert [channel["Name"] for channel in pixels["Channel"]] == ["a", "b"]
            else:
                near([file.pages[0].resolution[0], file.imagej_metadata["spacing"]], [10, 0.8 / depth])
    tifffile.imwrite("flat.tif", data[0, 0], metadata={"axes": "CYX"}, **{flavour: True})
    assert "2 of C, and no depth" in fsr("upscale flat.tif -s 2,2,2 -o other.tif", status=1)


def test_bands_are_neither_alpha_nor_colour(fsr):
    scene = np.full((16, 16, 5), 0.3, np.float32)
    scene[4:12, 4:12] = 0.02
    np.save("four.npy", scene[..., :4])
    tifffile.imwrite("five.tif", scene, photometric="minisblack", planarconfig="contig")
    fsr("upscale four.npy five.tif -s 2 -o out")
    near(np.load("out/four.npy")[15, 15], 0.02, atol=0.004)
    with tifffile.TiffFile("out/five.tif") as file:
        assert (file.pages[0].photometric, file.pages[0].shape) == (
            tifffile.PHOTOMETRIC.MINISBLACK,
            (32, 32, 5),
        )


def test_an_ambiguous_array(fsr):
    np.save("in.npy", np.ones((8, 8, 7), np.float32))
    assert "7 bands last (YXC); if not, give --axes ZYX" in fsr(f"upscale in.npy -s 2 -o out.npy {QUICK}")
    assert np.load("out.npy").shape == (16, 16, 7)
    for axes, shape in (("ZYX", (8, 16, 14)), ("XCY", (16, 8, 14))):
        assert "warning" not in fsr(f"upscale in.npy -s 2 -o out.npy --axes {axes} {QUICK}")
        assert np.load("out.npy").shape == shape
    assert "does not name" in fsr(f"upscale in.npy -s 2 -o out.npy --axes YX {QUICK}", status=1)


@alignments
def test_a_nifti_volume_keeps_its_place_and_its_units(fsr, align):
    def field(image):
        return (nibabel.affines.apply_affine(image.affine, np.indices(image.shape).T) @ [1, 2, 3]).T

    affine = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.3, 0.2) * [-1, 1.5, 4], [7, 8, 9])
    image = nibabel.Nifti1Image(np.zeros((12, 14, 12)), affine)
    nibabel.Nifti1Image(field(image), affine, dtype=np.int16).to_filename("in.nii.gz")  # with a slope
    fsr(f"upscale in.nii.gz -s 3,2,1 -o out {QUICK} {align}")
    out = nibabel.load("out/in.nii.gz")
    assert out.shape == (12, 28, 36)
    near(out.get_fdata()[4:-4, 9:-9, 12:-12], field(out)[4:-4, 9:-9, 12:-12], atol=0.15)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_the_date_and_the_resolution(fsr, suffix):
    exif = Image.Exif()
    exif[ExifTags.Base.Make], exif[ExifTags.Base.Orientation] = "Maker", 6
    exif[ExifTags.IFD.Exif] = {
        ExifTags.Base.DateTimeOriginal: "2001:02:03 04:05:06",
        ExifTags.Base.ExifImageWidth: 40,
    }
    Image.open("small.png").save("in.jpg", exif=exif, dpi=(300, 100))
    fsr(f"upscale in.jpg -s 2 -o mid.{suffix} {QUICK}")
    fsr(f"upscale mid.{suffix} -s 1 -o out.jpg {QUICK}")
    for name in (f"mid.{suffix}", "out.jpg"):
        out = Image.open(name)
        found = out.getexif()
        assert (found[ExifTags.Base.Make], found.get(ExifTags.Base.Orientation)) == ("Maker", None)
        assert found.get_ifd(ExifTags.IFD.Exif) == {
            **exif[ExifTags.IFD.Exif],
            ExifTags.Base.ExifImageWidth: 64,
        }
    near(out.info["dpi"], (200, 600), atol=0.6)
    assert "cannot hold the EXIF" in fsr(f"upscale in.jpg -s 1 -o out.bmp {QUICK}")


def test_a_folder_opens_what_opens_by_name_and_counts_the_rest(fsr, monkeypatch):
    Path("in").mkdir()
    small = Image.open("small.png")
    for name, kind in (
        ("a.jfif", "JPEG"),
        ("b.avif", "AVIF"),
        ("c.gif", "GIF"),
        ("d.jp2", "JPEG2000"),
        ("e", "PNG"),
    ):
        small.save(f"in/{name}", kind)
    pillow_heif.from_pillow(small).save("in/f.heic", quality=90)
    Path("in/notes.txt").write_text("no picture")
    assert "passing over 1 of 7 files in in, which are no pictures that we read: notes.txt" in fsr(
        f"upscale in -s 1 -o out {QUICK}"
    )
    assert len(outputs := list(Path("out").iterdir())) == 6
    assert all(np.abs(np.asarray(Image.open(path), float) - np.asarray(small)).mean() < 8 for path in outputs)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert "install the heic extra" in fsr("upscale in/f.heic -s 1 -o f.png", status=1)


def deep_avif(samples):
    return imagecodecs.avif_encode(samples >> 6, 100, bitspersample=10, pixelformat="444")


def behind_a_thumbnail(samples, nested):
    with tifffile.TiffWriter("in") as file:
        file.write(np.zeros((3, 3, 3), np.uint8), subfiletype=1, subifds=int(nested), metadata=None)
        file.write(samples, metadata=None)
    return Path("in").read_bytes()


def with_an_unknown_tag(samples):
    tifffile.imwrite("in", samples, extratags=[(65000, "H", 1, 7)])
    return Path("in").read_bytes().replace(b"\xe8\xfd\x03\x00", b"\xe8\xfd\x63\x00")


@pytest.mark.parametrize(
    "write",
    [
        lambda s: b"P6 # deep\n8 6\n65535\n" + s.astype(">u2").tobytes(),
        lambda s: imagecodecs.jpeg2k_encode(s, reversible=True),
        deep_avif,
        lambda s: behind_a_thumbnail(s, False),
        lambda s: behind_a_thumbnail(s, True),
        with_an_unknown_tag,
    ],
)
def test_deep_colour_comes_out_right(fsr, write):
    samples = np.tile(np.uint16([1000, 30100, 60200]), (6, 8, 1))
    Path("in").write_bytes(write(samples))
    fsr(f"upscale in -s 1 -o out.tif {QUICK}")
    near(tifffile.imread("out.tif"), samples, atol=64 * (write is deep_avif))


def test_what_we_cannot_vouch_for_is_refused_by_its_name(fsr):
    Path("a.dcm").write_bytes(bytes(128) + b"DICM")
    tifffile.imwrite("a.dng", np.zeros((4, 4, 3), np.uint8), extratags=[(50706, "B", 4, (1, 4, 0, 0))])
    Image.new("F", (4, 4)).save("a.im")
    for name, message in (
        ("a.dcm", "DICOM"),
        ("a.dng", "develop it first"),
        ("a.im", "IM file"),
    ):
        told = fsr(f"upscale {name} -s 2 -o out.tif", status=1)
        assert (message in told, "damaged" in told) == (True, False)


def test_a_large_profile(fsr):
    profile = np.random.default_rng(0).bytes(1_500_000)
    Image.open("small.png").save("in.png", icc_profile=profile)
    fsr(f"upscale in.png -s 1 -o out.tif {QUICK}")
    assert Image.open("out.tif").info["icc_profile"] == profile
