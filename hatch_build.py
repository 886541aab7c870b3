"""Compile the native kernel. Without a compiler the install goes on, and the portable form serves.

`python hatch_build.py FOLDER FLAG…` builds into a folder with further flags, and fails if that fails.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path(__file__).parent / "fsr_torch" / "native"
FLAGS = ["-std=c++17", "-O3", "-ffp-contract=fast", "-fPIC", "-shared", "-fvisibility=hidden"]
BUILDS = {"generic": ["-DLANES=4"]}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["avx2"] = ["-DLANES=8", "-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-DLANES=16", "-mavx512f", "-mfma"]


def command(target: Path, flags: Sequence[str]) -> list[str]:
    compiler = os.environ.get("CXX") or next(filter(shutil.which, ("c++", "g++", "clang++")), "c++")
    return [
        *shlex.split(compiler),
        *FLAGS,
        *flags,
        *map(str, sorted(SOURCE.glob("*.cpp"))),
        "-o",
        str(target),
    ]


def build(folder: Path, flags: Sequence[str] = ()) -> list[str]:
    """One library for each instruction set. Returns the failures."""

    def one(name: str) -> str:
        target = folder / f"_{name}.so"
        target.unlink(missing_ok=True)  # an older one would not fit the Python code
        try:
            run = subprocess.run(command(target, [*BUILDS[name], *flags]), capture_output=True, text=True)
        except OSError as error:
            return f"{name}: {error}"
        return f"{name}: {run.stderr}" if run.returncode else ""

    with ThreadPoolExecutor() as pool:
        return [failure for failure in pool.map(one, BUILDS) if failure]


class Hook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        for failure in build(SOURCE):
            self.app.display_warning(f"fsr-torch goes without this native kernel. {failure}")
        if built := list(SOURCE.glob("*.so")):
            build_data["artifacts"] += [path.relative_to(self.root).as_posix() for path in built]
            # It uses neither Python's nor torch's interface, so only the platform matters.
            build_data["tag"] = "py3-none-" + sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["pure_python"] = False


if __name__ == "__main__":
    sys.exit("\n".join(build(Path(sys.argv[1]), sys.argv[2:])) or None)
