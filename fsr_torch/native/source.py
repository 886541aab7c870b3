"""What the build and the loader must agree on. The build runs this file without the package."""

import hashlib
from pathlib import Path

FOLDER = Path(__file__).parent


def source_hash() -> int:
    """Of the C++ files, whatever their line ends. A library carries the one that it was built from."""
    paths = sorted([*FOLDER.glob("cpp/*/*.h"), *FOLDER.glob("cpp/*.cpp")], key=lambda path: path.name)
    text = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return int.from_bytes(hashlib.sha256(text).digest()[:4]) >> 1 | 1  # a positive C int


def file_name(build: str, windows: bool) -> str:
    return f"_{build}.dll" if windows else f"_{build}.so"
