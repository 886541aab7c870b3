"""Compile the native kernel: with the machine's compiler, or else with zig from PyPI, or else not at all.

python hatch_build.py FOLDER FLAG…   builds into a folder with further flags, and fails if that fails
python hatch_build.py --wheels       builds a wheel for each of `TARGETS` into dist/

slim/pyproject.toml builds the same package with the hooks here, as `fsr-torch-slim`.
"""

import os
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface
from packaging import tags
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parent
SOURCE = ROOT / "fsr_torch" / "native"
AGREED = runpy.run_path(str(SOURCE / "source.py"))
ZIG = "ziglang>=0.15,<0.18"
FLAGS = ["-std=c++17", "-O3", "-ffp-contract=fast", "-shared", "-fvisibility=hidden"]
GENERIC = {"generic": ["-DLANES=4"]}
X86 = GENERIC | {
    "avx2": ["-DLANES=8", "-mavx2", "-mfma"],
    "avx512": ["-DLANES=16", "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw", "-mfma"],
}
TARGETS = {
    "manylinux_2_17_x86_64": "x86_64-linux-gnu.2.17",
    "manylinux_2_17_aarch64": "aarch64-linux-gnu.2.17",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
    "macosx_11_0_x86_64": "x86_64-macos.11.0",
    "win_amd64": "x86_64-windows-gnu",
}
"""A wheel's platform, and zig's name for it."""
TARGET_VARIABLE = "FSR_WHEEL_PLATFORM"
OWN_EXTRAS = "bench", "dev", "wheels"
"""Those for work in a checkout, which the slim wheel does not offer."""


class Compiler(NamedTuple):
    command: Sequence[str]
    platform: str


def own_platform() -> str:
    """A wheel's tag. On macOS, `sysconfig` may name a version or an architecture that pip refuses."""
    if sys.platform == "darwin":
        return next(tags.platform_tags())
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")


def split_command(text: str, windows: bool) -> list[str]:
    """CXX's words. A Windows path keeps its backslashes, and a path to a file keeps its spaces."""
    if Path(text).is_file():
        return [text]
    return shlex.split(text.replace("\\", "\\\\") if windows else text)


def own_compiler() -> Compiler:
    windows = os.name == "nt"
    name = os.environ.get("CXX") or next(filter(shutil.which, ("c++", "g++", "clang++")), "c++")
    # MinGW's g++ needs libraries that Python does not find, and does not align vectors on the stack.
    flags = ["-static", "-Wa,-muse-unaligned-vector-move"] if windows else ["-fPIC", "-pthread"]
    return Compiler([*split_command(name, windows), *flags], own_platform())


def zig_compiler(zig: Path, wheel_platform: str | None) -> Compiler:
    """For one of `TARGETS`, or for this machine. Left to itself, zig would tune for this very processor."""
    target = [] if wheel_platform is None else ["-target", TARGETS[wheel_platform]]
    wheel_platform = wheel_platform or own_platform()
    # Its own `operator new` must serve it, since it could not catch the exceptions of torch's.
    link = ["-Wl,-Bsymbolic"] if "linux" in wheel_platform else []
    return Compiler([str(zig), "c++", *target, "-mcpu=baseline", "-fPIC", "-s", "-w", *link], wheel_platform)


def find_zig(folder: Path) -> Path | None:
    """The installed one, or one fetched into that folder.

    It is no build requirement, since then a failure to fetch it would fail the install.
    """
    name = "zig.exe" if os.name == "nt" else "zig"
    if (installed := find_spec("ziglang")) is not None and installed.origin:
        return Path(installed.origin).with_name(name)
    outside = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}  # which hides pip
    for installer in _installers():
        if not _failure(
            [*installer, "--quiet", "--only-binary=:all:", "--target", str(folder), ZIG], outside
        ):
            return folder / "ziglang" / name
    return None


def _installers() -> Iterator[list[str]]:
    once = "--retries=1", "--disable-pip-version-check"
    yield [sys.executable, "-m", "pip", "install", *once]
    yield [os.environ.get("UV", "uv"), "pip", "install", "--python", sys.executable]
    for wheel in Path(sysconfig.get_path("stdlib")).glob("ensurepip/_bundled/pip-*.whl"):
        yield [sys.executable, str(wheel / "pip"), "install", *once]


def _failure(command: Sequence[str], environment: Mapping[str, str] | None = None) -> str:
    """Run it. What went wrong, if anything did."""
    try:
        run = subprocess.run(command, capture_output=True, text=True, errors="replace", env=environment)
    except OSError as error:
        return str(error)
    return (run.stderr or f"{command[0]} exited with {run.returncode}") if run.returncode else ""


def build(folder: Path, compiler: Compiler, flags: Sequence[str] = ()) -> list[str]:
    """One library for each instruction set. Returns the failures."""
    builds = X86 if _is_x86(compiler.platform) else GENERIC
    common = (
        *compiler.command,
        *FLAGS,
        f"-DSOURCE_HASH={AGREED['source_hash']()}",
        str(SOURCE / "cpp" / "exports.cpp"),
    )

    def one(name: str) -> str:
        file = AGREED["file_name"](name, compiler.platform.startswith("win"))
        (folder / file).unlink(missing_ok=True)  # an older one would not fit the Python code
        with tempfile.TemporaryDirectory() as scratch:  # some linkers write further files
            if failure := _failure([*common, *builds[name], *flags, "-o", str(Path(scratch, file))]):
                return f"{name}: {failure}"
            if not Path(scratch, file).exists():
                return f"{name}: {compiler.command[0]} wrote no library"
            shutil.move(Path(scratch, file), folder / file)
        return ""

    with ThreadPoolExecutor() as pool:
        return [failure for failure in pool.map(one, builds) if failure]


def _is_x86(wheel_platform: str) -> bool:
    return wheel_platform.endswith(("x86_64", "amd64"))


def build_here(folder: Path, warn: Callable[[str], None]) -> None:
    """For this machine. What the first compiler has built stays, unless zig replaces it."""
    if not (failures := build(folder, own_compiler())):
        return
    warn(f"The C++ compiler failed, so fsr-torch tries zig from PyPI. {failures[0]}")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        if (zig := find_zig(Path(scratch, "zig"))) is not None:
            failures = build(Path(scratch), zig_compiler(zig, None))
        for library in libraries_in(Path(scratch)):
            shutil.copy(library, folder)
    for failure in failures:
        warn(f"fsr-torch goes without this native kernel. {failure}")


def build_for(folder: Path, wheel_platform: str) -> None:
    if wheel_platform not in TARGETS:
        raise ValueError(f"{TARGET_VARIABLE} must be one of {', '.join(TARGETS)}; got {wheel_platform!r}")
    with tempfile.TemporaryDirectory() as scratch:
        if (zig := find_zig(Path(scratch))) is None:
            raise RuntimeError(f"a wheel for {wheel_platform} needs zig; run pip install '{ZIG}'")
        if failures := build(folder, zig_compiler(zig, wheel_platform)):
            raise RuntimeError("\n".join(failures))


def libraries_in(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("_*")) if path.suffix in (".so", ".dll")]


def package_files() -> dict[str, str]:
    """Each file of the package that is not built, with its path in a wheel."""
    paths = (path for path in (ROOT / "fsr_torch").rglob("*") if path.is_file())
    sources = (path for path in paths if path.suffix not in (".so", ".dll", ".pyc"))
    return {str(path): path.relative_to(ROOT).as_posix() for path in sources}


class SlimMetadata(MetadataHookInterface):
    """The project's metadata, with only the dependencies in `keep`. The others become the extra `full`."""

    def update(self, metadata: dict[str, Any]) -> None:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        metadata.update({key: project[key] for key in metadata["dynamic"]})
        metadata["readme"] = {
            "content-type": "text/markdown",
            "text": (ROOT / "README.md").read_text("utf-8"),
        }
        kept = [line for line in project["dependencies"] if Requirement(line).name in self.config["keep"]]
        left_out = [line for line in project["dependencies"] if line not in kept]
        extras = {
            name: lines for name, lines in project["optional-dependencies"].items() if name not in OWN_EXTRAS
        }
        metadata["dependencies"] = kept
        extras["train"] += left_out  # training reads pictures
        metadata["optional-dependencies"] = {"full": left_out, **extras}


class Hook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        folder = SOURCE if version == "editable" else Path(self._scratch.name)
        if wheel_platform := os.environ.get(TARGET_VARIABLE):
            build_for(folder, wheel_platform)
        else:
            build_here(folder, self.app.display_warning)
        if Path(self.root).resolve() != ROOT:  # the slim wheel, whose folder holds no files of its own
            build_data["force_include"] |= package_files()
            build_data["extra_metadata"][str(ROOT / "LICENSE")] = "LICENSE"
        if version != "editable" and (libraries := libraries_in(folder)):
            build_data["force_include"] |= {str(path): f"fsr_torch/native/{path.name}" for path in libraries}
            # They use neither Python's nor torch's interface, so only the platform matters.
            build_data["tag"] = f"py3-none-{wheel_platform or own_platform()}"
            build_data["pure_python"] = False

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


def build_wheels() -> None:
    for wheel_platform in TARGETS:
        command = sys.executable, "-m", "hatchling", "build", "--target", "wheel"
        subprocess.run(command, cwd=ROOT, env={**os.environ, TARGET_VARIABLE: wheel_platform}, check=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["--wheels"]:
        build_wheels()
    else:
        sys.exit("\n".join(build(Path(sys.argv[1]), own_compiler(), sys.argv[2:])) or None)
