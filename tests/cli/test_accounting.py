"""Everything in a file is carried over, converted or named in a warning, as other libraries read it."""

import re
import struct
import zlib
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pillow_heif
import pytest
import rasterio
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, IptcImagePlugin
from PIL.ExifTags import IFD, Base
from PIL.PngImagePlugin import PngInfo
from scipy import constants

same, near = np.testing.assert_array_equal, np.testing.assert_allclose
GREY = (100 + np.arange(12) + 3 * np.arange(10)[:, None]).astype(np.uint8)
STACK = np.stack([GREY + 10 * i for i in range(4)])
PLACE = {
    "width": 12,
    "height": 10,
    "count": 1,
    "dtype": "uint8",
    "transform": rasterio.Affine(10, 0, 5, 0, -10, 7),
}
XMP = b"""<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description
 xmlns:tiff="http://ns.adobe.com/tiff/1.0/" xmlns:xmp="http://ns.adobe.com/xap/1.0/"
 xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" tiff:Orientation="6" xmp:Rating="4" %s/>
</rdf:RDF></x:xmpmeta><?xpacket end="w"?>"""
IPTC = b"\x1c\x02\x78\x00\x07A title"


@pytest.fixture
def up(fsr):
    def run(source, target, scale="2", status=0):
        return fsr(f"upscale {source} -s {scale} -o {target} --method l2 --noise 0 --overwrite", status)

    return run


def ome_of(path):
    with tifffile.TiffFile(path) as file:
        return tifffile.xml2dict(file.ome_metadata)["OME"]


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def insert_chunk(path, at, chunk):
    content = Path(path).read_bytes()
    whole = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    Path(path).write_bytes(content[:at] + whole + content[at:])


def photograph(path, xmp=XMP % b"", extra=b""):
    exif = Image.Exif()
    exif.update({Base.Make: "Maker", Base.Orientation: 6, Base.HostComputer: "Phone", Base.Rating: 4})
    exif.update({Base.Copyright: "© José".encode(), Base.YCbCrPositioning: 1, Base.XPTitle: b"A\0\0\0"})
    exif[IFD.Exif] = {Base.ExposureTime: 0.01, Base.MakerNote: b"notes", IFD.Interop: {1: "R03"}}
    exif[IFD.GPSInfo] = {1: "N", 2: (1.0, 2.0, 3.0)}
    resource = b"Photoshop 3.0\0" + b"8BIM" + struct.pack(">HHI", 0x404, 0, len(IPTC)) + IPTC
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    options = {"exif": exif, "xmp": xmp, "icc_profile": profile, "comment": b"a comment", "dpi": (300, 300)}
    Image.open("small.png").save(path, extra=segment(0xED, resource) + extra, **options)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_an_ordinary_photograph_keeps_all_and_gets_no_warning(up, suffix):
    photograph("in.jpg")
    assert "warning" not in up("in.jpg", f"mid.{suffix}") + up(f"mid.{suffix}", "out.jpg", "1")
    out = Image.open("out.jpg")
    exif = out.getexif()
    assert (out.size, exif.get(Base.Orientation)) == ((64, 80), None)
    assert (exif[Base.HostComputer], exif[Base.Rating], exif[Base.XPTitle]) == ("Phone", 4, b"A\0\0\0")
    assert exif[Base.Copyright].encode("latin-1").decode() == "© José"
    assert (exif.get_ifd(IFD.Interop), exif.get_ifd(IFD.GPSInfo)[2]) == ({1: "R03"}, (1, 2, 3))
    assert (b'xmp:Rating="4"' in out.info["xmp"], b"Orientation" in out.info["xmp"]) == (True, False)
    assert IptcImagePlugin.getiptcinfo(out) == {(2, 120): b"A title"}
    assert b"a comment" in Path("out.jpg").read_bytes()


@pytest.mark.parametrize(
    "suffix", ["avif", "bmp", "gif", "heic", "ico", "jp2", "pcx", "png", "ppm", "tga", "tif", "webp"]
)
def test_a_plain_file_gets_no_warning(up, suffix):
    image = Image.open("small.png")
    (pillow_heif.from_pillow(image) if suffix == "heic" else image).save(f"in.{suffix}")
    assert "warning" not in up(f"in.{suffix}", "out.png")


def test_what_a_jpeg_holds_beside_its_picture_is_named(up):
    photograph("in.jpg", XMP % b'hdrgm:Version="1.0"', segment(0xE1, b"FLIR\0 temperatures"))
    told = up("in.jpg", "out.jpg")
    assert ("APP1 FLIR" in told, "HDR gain map" in told) == (True, True)
    assert b"hdrgm:Version" not in Path("out.jpg").read_bytes()
    assert "IPTC" in up("in.jpg", "out.webp")
    image = Image.open("small.png")
    image.save("in.mpo", save_all=True, append_images=[image])
    assert "further pictures" in up("in.mpo", "out.jpg")


def test_a_png_keeps_its_texts_and_names_what_is_unknown(up):
    chunks = PngInfo()
    chunks.add_text("parameters", "a cat", zip=True)
    chunks.add_itxt("Title", "Ä")
    chunks.add(b"gAMA", struct.pack(">I", 100000))
    chunks.add(b"cICP", bytes([9, 16, 0, 1]))
    Image.open("small.png").save("in.png", pnginfo=chunks)
    insert_chunk("in.png", 33, b"pHYs" + struct.pack(">IIB", 2, 1, 0))
    assert "warning" not in up("in.png", "out.png")
    info = Image.open("out.png").info
    assert (info["parameters"], info["Title"], info["gamma"], info["aspect"]) == ("a cat", "Ä", 1, (2, 1))
    told = up("out.png", "out.jpg")
    assert all(what in told for what in ("parameters, Title", "gAMA", "BT.2020 PQ", "size of the pixels"))

    insert_chunk("in.png", -12, b"prIv!")
    assert "PNG chunks (prIv)" in up("in.png", "out.png")


def test_unknown_parts_of_other_containers_are_named(up):
    Image.open("small.png").save("in.webp", xmp=XMP % b"")
    content = Path("in.webp").read_bytes() + b"ODDS\2\0\0\0ab"
    Path("in.webp").write_bytes(content[:4] + struct.pack("<I", len(content) - 8) + content[8:])
    assert "WebP chunks (ODDS)" in up("in.webp", "out.webp")
    Image.open("small.png").save("in.jp2")
    Path("in.jp2").write_bytes(Path("in.jp2").read_bytes() + b"\0\0\0\x0cxml <a/>")
    assert "boxes (xml)" in up("in.jp2", "out.png")
    Image.open("small.png").save("in.avif")
    Path("in.avif").write_bytes(re.sub(rb"(?s)nclx....", b"nclx\0\x09\0\x12", Path("in.avif").read_bytes()))
    assert "BT.2020 HLG" in up("in.avif", "out.jpg")
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1])], name="STARS")
    fits.HDUList([fits.PrimaryHDU(GREY, fits.Header({"EXPTIME": 3, "CRVAL1": 1.0})), table]).writeto(
        "in.fits"
    )
    assert "world coordinates; FITS cards (EXPTIME); FITS tables (STARS)" in up("in.fits", "out.tif")


def test_heic(up):
    half = np.full((16, 16, 4), (100, 100, 100, 128), np.uint8)
    pillow_heif.from_bytes("RGBa", (16, 16), half.tobytes()).save("in.heic", quality=-1, chroma=444)
    up("in.heic", "out.png")
    near(Image.open("out.png").getpixel((9, 9)), (199, 199, 199, 128), atol=2)

    white = pillow_heif.from_bytes("RGB;16", (16, 16), b"\xff" * 1536)
    white.save("in.heic", save_nclx_profile=True, color_primaries=9, transfer_characteristics=16, quality=-1)
    assert "warning" not in up("in.heic", "out.png")
    assert b"cICP\x09\x10" in Path("out.png").read_bytes()
    assert imagecodecs.imread("out.png").min() == 65535

    white.add_frombytes("RGB", (16, 16), bytes(768))
    white.save("in.heic")
    assert "further pictures, 1 beside" in up("in.heic", "out.png")


@pytest.mark.parametrize(
    ("mark", "valid", "options"),
    [(0, 1, {"photometric": "palette"}), (15, 1, {"nbits": 4}), (0, 255, {"photometric": "miniswhite"})],
)
def test_no_data_means_the_stored_sample(up, mark, valid, options):
    hole = GREY % 7 == 0
    with rasterio.open("in.tif", "w", nodata=mark, **PLACE, **options) as file:
        file.write(np.where(hole, mark, valid).astype(np.uint8), 1)
        if "palette" in options.values():
            file.write_colormap(1, {0: (255, 255, 255), 1: (0, 0, 255)})
    assert "warning" not in up("in.tif", "out.tif")
    with rasterio.open("out.tif") as file:
        same(file.read(masked=True).mask.any(0), hole.repeat(2, 0).repeat(2, 1))


@pytest.mark.parametrize("name", ["in.tif.aux.xml", "in.tfw", "in.PRJ", "in.tif.msk", "in.pgw", "in.json"])
def test_a_sidecar_is_named(up, name):
    source = {"in.pgw": "in.png", "in.json": "in.nii.gz"}.get(name, "in.tif")
    np.save("a.npy", GREY)
    up("a.npy", source, "1")
    Path(name).write_text("<PAMDataset><GeoTransform>1, 2</GeoTransform></PAMDataset>")
    assert name in up(source, "out.tif")


def test_a_viewers_statistics_do_not_matter(up):
    with rasterio.open("in.tif", "w", **PLACE) as file:
        file.write(GREY, 1)
    with rasterio.open("in.tif") as file:
        file.stats()
    assert Path("in.tif.aux.xml").exists()
    assert "warning" not in up("in.tif", "out.tif")


@pytest.mark.parametrize("orientation", [2, 6])
def test_a_turned_geotiff_shows_the_same_ground(up, orientation):
    tags = [(274, "H", 1, orientation), (33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 5, 7, 0))]
    tifffile.imwrite("in.tif", GREY, extratags=tags)
    up("in.tif", "out.tif")
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert before.bounds == after.bounds
        near(after.read(1).reshape(10, 2, 12, 2).mean((1, 3)), before.read(1), atol=1)
    assert Image.open("out.tif").getexif()[274] == orientation


def test_a_tiffs_texts_are_kept_and_its_unknown_tags_named(up):
    tifffile.imwrite(
        "in.tif", GREY, description="a note", metadata={"gain": 3}, extratags=[(65000, "H", 1, 7)]
    )
    assert "TIFF tags (65000)" in up("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.pages[0].description, file.shaped_metadata[0]["gain"]) == ("a note", 3)
    assert "metadata (gain)" in up("in.tif", "out.png")
    with tifffile.TiffWriter("in.tif") as file:
        for i, page in enumerate(STACK):
            file.write(page, description=f"time {i}", metadata=None)
    assert "texts of single pages" in up("in.tif", "out.tif")


def test_ycbcr_follows_the_files_coefficients(up):
    tags = [(529, "2I", 3, (2126, 10000, 7152, 10000, 722, 10000))]
    red = np.full((8, 8, 3), (54, 99, 255), np.uint8)  # in BT.709
    tifffile.imwrite("in.tif", red, photometric="ycbcr", subsampling=(1, 1), extratags=tags)
    up("in.tif", "out.png")
    near(Image.open("out.png").getpixel((4, 4)), (255, 0, 0), atol=1)


def test_imagej(up):
    metadata = {"axes": "ZYX", "unit": "\\u00B5m", "spacing": 300, "zunit": "nm", "Labels": list("abcd")}
    metadata |= {"xorigin": 10, "yorigin": 20, "zorigin": 2, "Info": "text"}
    table = np.outer([257, 0, 100], np.arange(256)).astype(np.uint16)
    tifffile.imwrite("in.tif", STACK, imagej=True, resolution=(5, 5), metadata=metadata, colormap=table)
    assert "warning" not in up("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert (metadata | {"xorigin": 20, "yorigin": 40, "axes": None}).items() <= (
            file.imagej_metadata | {"axes": None}
        ).items()
        same(file.pages[0].colormap, table)
    assert "labels do not hold" in up("in.tif", "out.tif", "2,1,1")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["zorigin"]) == (150, 4.5)
    assert "xorigin" in up("in.tif", "out.ome.tif")
    pixels = ome_of("out.ome.tif")["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{name}"] for name in ("X", "XUnit", "Z", "ZUnit")] == [0.1, "µm", 0.3, "µm"]


@settings(max_examples=12)
@given(
    size=st.sampled_from([0.5, 2.0, 300.0]),
    unit=st.sampled_from(
        [
            ("Å", 1e-10),
            ("pm", 1e-12),
            ("\N{GREEK SMALL LETTER MU}m", 1e-6),
            ("km", 1e3),
            ("ft", constants.foot),
        ]
    ),
    axes=st.sampled_from(["X", "XY", "XYZ"]),
)
def test_omes_sizes_in_any_unit(up, size, unit, axes):
    sizes = {f"PhysicalSize{axis}{end}": v for axis in axes for end, v in (("", size), ("Unit", unit[0]))}
    tifffile.imwrite("in.ome.tif", STACK, photometric="minisblack", metadata={"axes": "ZYX", **sizes})
    assert "warning" not in up("in.ome.tif", "out.ome.tif", "2,2,2") + up("in.ome.tif", "out.nii", "2,2,2")
    pixels = ome_of("out.ome.tif")["Image"]["Pixels"]
    assert {axis: pixels.get(f"PhysicalSize{axis}") for axis in "XYZ"} == {
        axis: size / 2 if axis in axes else None for axis in "XYZ"
    }
    near(nibabel.load("out.nii").header.get_zooms()[: len(axes)], size / 2 * unit[1] * 1e3, rtol=1e-6)


def test_omes_document_is_kept(up):
    planes = {"DeltaT": [0, 1, 2, 7.5], "PositionZ": [10, 12, 14, 16], "PositionX": [3] * 4}
    metadata = {"axes": "ZYX", "Name": "well Ä1", "AcquisitionDate": "2020-01-01T00:00:00", "Plane": planes}
    tifffile.imwrite("in.ome.tif", STACK, photometric="minisblack", metadata=metadata)
    extras = '<Instrument ID="Instrument:0"/><Image ', '</Image><ROI ID="ROI:0"/>'
    xml = tifffile.tiffcomment("in.ome.tif").replace("<Image ", extras[0]).replace("</Image>", extras[1])
    tifffile.tiffcomment("in.ome.tif", xml.encode())
    assert "lacks the input's regions of interest;" in up("in.ome.tif", "out.tif")
    before, after = ome_of("in.ome.tif"), ome_of("out.tif")
    assert (after["Instrument"], "ROI" in after) == (before["Instrument"], False)
    before["Image"]["Pixels"] |= {"SizeX": 24, "SizeY": 20}
    assert after["Image"] == before["Image"]

    up("in.ome.tif", "out.tif", "2,1,1")
    planes = ome_of("out.tif")["Image"]["Pixels"]["Plane"]
    near([plane["PositionZ"] for plane in planes], 9.5 + np.arange(8))
    assert [plane["DeltaT"] for plane in planes] == [0, 0, 1, 1, 2, 2, 7.5, 7.5]
    assert tifffile.imread("out.tif").shape == (8, 10, 12)
    assert "Instrument, Name, AcquisitionDate, DeltaT" in up("in.ome.tif", "out.nii")


@pytest.mark.parametrize(
    "options",
    [
        {"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 2500, "TimeIncrementUnit": "ms"}},
        {"imagej": True, "metadata": {"axes": "TYX", "finterval": 2.5}},
    ],
)
def test_the_time_between_frames(up, options):
    tifffile.imwrite("in.tif", STACK, photometric="minisblack", **options)
    assert "warning" not in up("in.tif", "out.nii")
    header = nibabel.load("out.nii").header
    assert (header.get_zooms()[3], header.get_xyzt_units()[1]) == (2.5, "sec")
    up("out.nii", "out.tif")
    assert ome_of("out.tif")["Image"]["Pixels"]["TimeIncrement"] == 2.5
    assert "the time between frames" in up("in.tif", "out.npy")


def test_niftis_slice_timing_is_true_or_cleared(up):
    image = nibabel.Nifti1Image(STACK.T, np.eye(4))
    image.header.set_dim_info(0, 1, 2)
    image.header.set_slice_times([0, 0.1, 0.2, 0.3])
    image.header["descrip"] = "a scan"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a note"))
    image.to_filename("in.nii")
    assert "warning" not in up("in.nii", "out.nii")
    near(nibabel.load("out.nii").header.get_slice_times(), [0, 0.1, 0.2, 0.3], atol=1e-6)
    assert "timing" in up("in.nii", "out.nii", "2,1,1")
    header = nibabel.load("out.nii").header
    assert (header["slice_code"], header["slice_end"], header["slice_duration"]) == (0, 0, 0)
    assert (header["descrip"], header.extensions[0].get_content()) == (b"a scan", b"a note")
    assert "descrip" in up("in.nii", "out.tif")


def test_labels_stay_labels(fsr, up):
    labels = np.choose(STACK.T % 3, [0, 17, 2035]).astype(np.int16)
    image = nibabel.Nifti1Image(labels, np.eye(4))
    image.header.set_intent("label")
    image.to_filename("in.nii")
    up("in.nii", "out.nii", "2,2,2")
    same(nibabel.load("out.nii").dataobj, labels.repeat(2, 0).repeat(2, 1).repeat(2, 2))
    fsr("degrade out.nii -s 2,2,2 -o back.nii")
    same(nibabel.load("back.nii").dataobj, labels)
    assert "labels" in fsr("fuse in.nii -s 2 -o fused.nii", status=1)


@pytest.mark.parametrize(
    "fields",
    [
        {"quatern_b": 5},
        {"quatern_b": 5, "qform_code": 1},
        {"xyzt_units": 7},
        {"quatern_b": 5, "sform_code": 0},
    ],
)
def test_an_odd_nifti_is_not_called_damaged(up, fields):
    image = nibabel.Nifti1Image(STACK.T, np.diag([2, 3, 4, 1]))
    header = nibabel.Nifti1Header(image.to_bytes()[:348])
    for name, value in fields.items():
        header[name] = value
    Path("in.nii").write_bytes(header.binaryblock + image.to_bytes()[348:])
    assert ("unreadable qform" in up("in.nii", "out.nii")) == ("qform_code" in fields)
    near(nibabel.load("out.nii").header.get_zooms(), (1, 1.5, 4))


@pytest.mark.parametrize(
    "options",
    [
        {"extratags": [(42113, "s", 0, "none")]},
        {"extratags": [(33922, "d", 4, (1, 2, 3, 4))]},
        {"extratags": [(700, "B", 4, b"<x:x")]},
        {"description": "<?xml version='1.0'?><OME><Image></OME>", "metadata": None},
        {"description": "ImageJ=1.5\nspacing=far\n", "metadata": None},
    ],
)
def test_metadata_that_cannot_be_read_does_not_condemn_a_tiff(up, options):
    tifffile.imwrite("in.tif", GREY, **options)
    assert "unreadable" in up("in.tif", "out.tif", "1")
    near(tifffile.imread("out.tif"), GREY, atol=1)


def test_a_coding_that_we_lack_is_not_called_damage(up):
    tifffile.imwrite("in.tif", GREY)
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(32809)
    Image.fromarray(GREY).save("in.jpg")
    Path("in.jpg").write_bytes(Path("in.jpg").read_bytes().replace(b"\xc0\0\x0b\x08", b"\xc1\0\x0b\x0c"))
    for name, words in (("in.tif", "THUNDERSCAN"), ("in.jpg", "12-bit JPEG")):
        told = up(name, "out.tif", status=1)
        assert (words in told, "damaged" in told, "truncated" in told) == (True, False, False)
