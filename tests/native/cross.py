"""`make cross`: run the wheels' libraries that x86-64 Linux can run, against known results."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import hatch_build
from fsr_torch.native.loading import BUILDS, load
from tests.native.record import record

RUNNERS = {
    "manylinux_2_17_x86_64": [],
    "manylinux_2_17_aarch64": ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
    "win_amd64": ["wine"],
}


def main(folder):
    runnable = BUILDS[: load("generic").library.fsr_level() + 1]
    for build in runnable:
        record(build, folder / build)
    zig, failed = hatch_build.find_zig(folder / "zig"), False
    environment = {**os.environ, "WINEDEBUG": "-all", "WINEPREFIX": str(folder / "wine")}
    for platform, runner in RUNNERS.items():
        wheel = max((hatch_build.ROOT / "dist").glob(f"*-{platform}.whl"), key=os.path.getmtime)
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder / platform)
        replay = folder / platform / "replay.exe"
        compiler = hatch_build.zig_compiler(zig, platform).command
        subprocess.run(
            [*compiler, "-std=c++17", "-O1", Path(__file__).with_name("replay.cpp"), "-o", replay], check=True
        )
        for library in hatch_build.libraries_in(folder / platform / "fsr_torch" / "native"):
            if (build := library.stem.removeprefix("_")) in runnable:
                print(f"{platform}, {build}: ", end="", flush=True)
                level = len(runnable) - 1 if hatch_build._is_x86(platform) else 0
                command = [*runner, replay, library, folder / build, str(level)]
                failed |= subprocess.run(command, env=environment).returncode != 0
    return failed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        sys.exit(main(Path(scratch)))
