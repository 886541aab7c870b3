"""Input past a stated limit is refused at once, under a cap on memory and time."""

import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

CAPPED = """if True:
    import re, resource, signal, sys
    import fsr_torch.cli.batch, fsr_torch.cli.fuse, fsr_torch.cli.streaming
    from fsr_torch.cli import main

    used = 1024 * int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1])
    resource.setrlimit(resource.RLIMIT_DATA, (used + 250_000_000,) * 2)
    for line in sys.argv[1:]:
        signal.setitimer(signal.ITIMER_PROF, 3)  # seconds of its own work, after which it is ended
        try:
            main(line.split())
        except SystemExit as stop:
            print("status", stop.code, file=sys.stderr)
"""
REFUSALS = {
    "upscale small.png -s 2 --blur 1e5": "standard deviation, and the limit is 100",
    "upscale small.png -s 2 --blur 300": "standard deviation, and the limit is 100",
    "degrade small.png -s 2 --blur 300": "standard deviation, and the limit is 100",
    "upscale stack.tif -s 1,1,1 --blur 60": "standard deviation, and the limit is 25",
    "upscale small.png -s 2 --kernel wide.npy": "20,000 taps on a side of the kernel, and the limit is 4,096",
    "upscale small.png -s 2 --kernel wide.png": "20,000 taps on a side of the kernel, and the limit is 4,096",
    "upscale frames.png -s 2": "10,000,000 frames, and the limit is 100,000",
    "upscale pages.npy --axes ZYX -s 2": "10,000,000 pages, and the limit is 2,000,000",
    "fuse small.png small.png -s 2 --count 1000000": "frames to fuse, and the limit is 10,000",
    "upscale xmp.png -s 2": "nested more than 100 levels",
    "upscale json.tif -s 2": "nested more than 100 levels",
}


def with_chunk(kind, content):
    """small.png, with that chunk after its header, or in its place."""
    png = Path("small.png").read_bytes()
    chunk = struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
    return png[: 8 if kind == b"IHDR" else 33] + chunk + png[33:]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.usefixtures("fsr")
def test_each_limit():
    tifffile.imwrite("stack.tif", np.zeros((8, 8, 8), "uint8"))
    np.lib.format.open_memmap("wide.npy", "w+", "float32", (20_000, 20_000))
    np.lib.format.open_memmap("pages.npy", "w+", "uint8", (10**7, 1, 1))
    Path("wide.png").write_bytes(with_chunk(b"IHDR", struct.pack(">IIBBBBB", 20_000, 20_000, 8, 2, 0, 0, 0)))
    Image.new("L", (1, 1)).save("frames.png", save_all=True, append_images=[Image.new("L", (1, 1), 9)])
    content = Path("frames.png").read_bytes()
    claim = b"acTL" + struct.pack(">II", 10**7, 0)
    at = content.index(b"acTL")
    Path("frames.png").write_bytes(
        content[:at] + claim + struct.pack(">I", zlib.crc32(claim)) + content[at + 16 :]
    )
    Path("xmp.png").write_bytes(
        with_chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + b"<a>" * 5000 + b"</a>" * 5000)
    )
    nested = '{"shape": [8, 8], "a": ' + "[" * 5000 + "]" * 5000 + "}"
    tifffile.imwrite("json.tif", np.zeros((8, 8), "uint8"), description=nested, metadata=None)

    lines = [f"{line} -o out.tif" for line in REFUSALS]
    run = subprocess.run([sys.executable, "-c", CAPPED, *lines], capture_output=True, text=True, timeout=120)
    printed = run.stderr.split("status 1\n")
    assert (run.returncode, len(printed)) == (0, len(REFUSALS) + 1), run.stderr
    for text, message in zip(printed, REFUSALS.values(), strict=False):
        assert message in text
    assert not Path("out.tif").exists()
