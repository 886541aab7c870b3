"""Many files, and what may go wrong among them."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image, ImageFile


@pytest.fixture
def folder(fsr):
    Path("in").mkdir()
    for name in "abc":
        Image.open("small.png").crop((0, 0, 8, 6)).save(f"in/{name}.png")
    return "upscale in -s 2 -o out --method l2"


def outputs():
    return sorted(path.name for path in Path("out").iterdir())


def test_a_rerun_skips_what_is_finished(fsr, folder):
    Path("out").mkdir()
    Path("out/b.png").write_text("finished")
    assert "--overwrite" in fsr(folder, status=1)
    assert "skipping 1 finished of 3" in fsr(f"{folder} --skip-existing")
    assert (outputs(), Path("out/b.png").read_text()) == (["a.png", "b.png", "c.png"], "finished")


def test_one_output_never_replaces_another(fsr, folder):
    Image.open("in/a.png").save("in/a.jpg")
    assert "would both become" in fsr(f"{folder} --format png --overwrite", status=1)
    fsr(folder)
    assert [Image.open(f"out/a.{suffix}").format for suffix in ("jpg", "png")] == ["JPEG", "PNG"]
    Path("out/b.png").unlink()
    Path("out/b.png").symlink_to("a.png")  # as B.png and b.png are one on some disks
    assert "another input's result" in fsr(f"{folder} --overwrite", status=1)


def control_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (full_disk, 1, f"No space left on device: {Path('out/b.png')}"),
        (control_c, 130, "interrupted"),
        (lambda: signal.raise_signal(signal.SIGTERM), 130, "interrupted"),
    ],
)
def test_a_fault_while_writing_leaves_no_partial_file(fsr, folder, monkeypatch, fault, status, message):
    monkeypatch.setattr(os, "fsync", lambda _: Path("out/a.png").exists() and fault())
    done, told = fsr(f"{folder} --device cpu", status).splitlines()
    assert "a.png" in done
    assert message in told
    assert outputs() == ["a.png"]


def test_the_limit_is_checked_before_decoding(fsr, monkeypatch):
    Image.open("small.png").save("in.jpg")
    monkeypatch.delattr(ImageFile.ImageFile, "load")
    Path("in.png").write_bytes(Path("small.png").read_bytes()[:100])
    for name in ("in.jpg", "in.png"):
        assert "5,120 pixels" in fsr(f"upscale {name} -s 2 -o out.png --max-pixels 5000", status=1)


@pytest.mark.slow
def test_torchrun_shares_a_folder_and_outlasts_a_bad_file(folder):
    Path("in/b.png").write_text("no picture")
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [*launch, "--nproc-per-node=2", "-m", "fsr_torch", *folder.split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1
    assert "process 1 of 2 takes 1 of 3 files" in done.stderr
    assert done.stdout.count(" -> ") == 2
    assert outputs() == ["a.png", "c.png"]
