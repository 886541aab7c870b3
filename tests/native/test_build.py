"""The build's choices, and what the loader makes of its results. The compilers here are small scripts."""

import ctypes
import shutil
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from packaging import tags, utils

import fsr_torch as fsr
import hatch_build
from fsr_torch import native
from fsr_torch.cli.devices import open_device
from fsr_torch.native import library, loading, source
from fsr_torch.native.loading import load

built = pytest.mark.skipif(library.library() is None, reason="the native kernel is not built")
posix = pytest.mark.skipif(sys.platform == "win32", reason="its compilers are shell scripts")


def compiler(path, works):
    """It writes its own name as the library."""
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'#!/bin/sh\nfor last; do :; done\necho {path.name} > "$last"\nexit {int(not works)}\n')
    path.chmod(0o755)
    return path


@posix
@pytest.mark.parametrize(
    ("own", "zig", "expected"),
    [
        (True, True, {"own"}),
        (False, True, {"zig"}),
        (None, True, {"zig"}),
        (False, False, set()),
        (None, None, set()),
    ],
)
def test_zig_is_fetched_only_if_the_compiler_fails_and_may_fail_too(
    own, zig, expected, tmp_path, monkeypatch
):
    def find_zig(folder):
        assert not own
        return None if zig is None else compiler(tmp_path / "with space" / "zig", zig)

    path = tmp_path / "with space" / "own"
    monkeypatch.setenv("CXX", str(path if own is None else compiler(path, own)))
    monkeypatch.setattr(hatch_build, "find_zig", find_zig)
    (tmp_path / "_generic.so").write_text("older")
    warnings = []
    hatch_build.build_here(tmp_path, warnings.append)
    assert {path.read_text().strip() for path in hatch_build.libraries_in(tmp_path)} == expected
    assert any("goes without" in warning for warning in warnings) == (not expected)


def test_a_windows_compiler_keeps_its_backslashes():
    words = hatch_build.split_command(
        r'C:\tools\ccache.exe "C:\Program Files\LLVM\clang++.exe" -O2', windows=True
    )
    assert words == [r"C:\tools\ccache.exe", r"C:\Program Files\LLVM\clang++.exe", "-O2"]


def test_installers_accept_the_tags(monkeypatch):
    assert hatch_build.own_platform() in set(tags.platform_tags())
    macs = [tag for arch in ("arm64", "x86_64") for tag in tags.mac_platforms((14, 5), arch)]
    for platform in hatch_build.TARGETS:
        (tag,) = utils.parse_wheel_filename(f"fsr_torch-0.1.0-py3-none-{platform}.whl")[3]
        assert tag.platform in macs or not platform.startswith("macosx")
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(hatch_build.sysconfig, "get_platform", lambda: "macosx-14.5-universal2")
    monkeypatch.setattr(tags, "platform_tags", lambda: iter(macs))
    assert hatch_build.own_platform() == "macosx_14_0_arm64"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy of the C++ files and their libraries, which the loader takes for its own."""
    shutil.copytree(source.FOLDER, tmp_path / "native")
    monkeypatch.setattr(source, "FOLDER", tmp_path / "native")
    monkeypatch.delenv("FSR_NATIVE", raising=False)
    loading.load.cache_clear()
    yield tmp_path / "native"
    loading.load.cache_clear()


@built
def test_a_library_of_other_source_is_not_used(folder):
    header = folder / "cpp" / "blur" / "plan.h"
    header.write_bytes(header.read_bytes().replace(b"\n", b"\r\n"))
    assert loading.load("generic").library is not None
    header.write_bytes(header.read_bytes() + b"struct New {};")
    with pytest.warns(UserWarning, match="other C.. files.*install fsr-torch again"):
        y = fsr.BlurDownsample(torch.ones(2, 2), 2)(torch.ones(1, 1, 4, 4))
    assert y.tolist() == [[[[4, 4], [4, 4]]]]
    assert native.describe().startswith("portable")


@pytest.mark.parametrize("damaged", [False, True])
def test_the_command_tells_of_the_slower_form_unless_it_was_asked_for(damaged, folder, capsys, monkeypatch):
    for path in hatch_build.libraries_in(folder):
        path.write_text("for another system") if damaged else path.unlink()
    open_device("cpu")
    assert capsys.readouterr().err.count("slower, portable form") == 1
    monkeypatch.setenv("FSR_NATIVE", "0")
    open_device("cpu")
    assert not capsys.readouterr().err


@built
def test_without_torchs_threads_it_has_its_own(monkeypatch):
    op, y = fsr.BlurDownsample(fsr.kernels.motion(9, 8, 30), 2), torch.rand(1, 3, 128, 128)
    expected, own = fsr.solve(y, None, op, 0.1), library.library().fsr_launch
    monkeypatch.setattr(library, "torchs_launcher", lambda: None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    library._team.cache_clear()
    try:
        assert ctypes.cast(own, ctypes.c_void_p).value.to_bytes(8, sys.byteorder) in library._team(3)
        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(lambda _: fsr.solve(y, None, op, 0.1), range(30)))
    finally:
        library._team.cache_clear()
    torch.testing.assert_close(found, [expected] * 30, rtol=0, atol=0)


@pytest.mark.skipif(sysconfig.get_platform() != "linux-x86_64", reason="it reads /proc")
def test_the_library_knows_what_the_processor_can_run():
    if (library := load("generic").library) is None:
        pytest.skip("the native kernel is not built")
    flags = set(Path("/proc/cpuinfo").read_text().split())
    has_avx2 = {"avx2", "fma"} <= flags
    assert library.fsr_level() == has_avx2 + (has_avx2 and {"avx512vl", "avx512dq", "avx512bw"} <= flags)
