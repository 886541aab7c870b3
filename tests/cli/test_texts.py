"""A user's text stays text, wherever it is written."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image

QUICK = "-s 2 --method l2"


@pytest.mark.parametrize(
    "comment",
    [
        "ImageJ=1.53\nimages=5\nslices=5",
        '{"shape": [3, 4]}',
        "shape=(7, 7)",
        '<?xml version="1.0"?><OME></OME>',
        "<MetaData>a</MetaData>",
        "Aperio Image Library",
        "state.x = 1",
    ],
)
def test_a_comment_that_looks_like_a_tiffs_metadata(fsr, comment):
    Image.open("small.png").save("in.jpg", comment=comment)
    fsr(f"upscale in.jpg {QUICK} -o out.tif")
    assert "warning" not in fsr(f"upscale out.tif {QUICK} -o again.tif")
    with tifffile.TiffFile("again.tif") as file:
        assert (file.series[0].kind, file.series[0].shape) in [
            (kind, (128, 160, 3)) for kind in ("generic", "uniform")
        ]
    assert any(comment.encode(code) in Path("again.tif").read_bytes() for code in ("utf-8", "utf-16-le"))


def test_white_space_in_attributes(fsr):
    name, escaped = "a\tb\nc\rd & e", "a&#9;b&#10;c&#13;d &amp; e"
    tifffile.imwrite("in.ome.tif", np.zeros((8, 8), "uint8"), metadata={"Name": "@"})
    tifffile.tiffcomment("in.ome.tif", tifffile.tiffcomment("in.ome.tif").replace('"@"', f'"{escaped}"'))
    fsr(f"upscale in.ome.tif {QUICK} -o out.ome.tif")
    assert ElementTree.fromstring(tifffile.tiffcomment("out.ome.tif")).find("{*}Image").get("Name") == name

    xmp = (
        f'<x xmlns:tiff="http://ns.adobe.com/tiff/1.0/" tiff:ImageWidth="40" title="{escaped}">{escaped}</x>'
    )
    Image.open("small.png").save("in.jpg", xmp=xmp.encode())
    fsr(f"upscale in.jpg {QUICK} -o out.jpg")
    found = ElementTree.fromstring(Image.open("out.jpg").info["xmp"])
    assert (found.attrib, found.text) == ({"title": name}, name)
