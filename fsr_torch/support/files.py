"""Write a whole file or nothing, and one run at a time."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout


def write_whole(path: Path, content: bytes | memoryview) -> None:
    with whole_file(path) as file:
        file.write(content)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs from writing that output. The system frees the lock if this process dies."""
    name = path.resolve().with_name(f".{path.resolve().name}.lock")
    name.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(name).acquire(blocking=False)
    except Timeout:
        raise ValueError(f"another run is writing {path}; wait for it, or choose another output") from None
    with lock:
        try:
            yield
        finally:
            with suppress(OSError):  # Windows keeps a file that is open, and filelock then removes it
                name.unlink()


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """A file that gets its name only once all of it is on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".fsr-{uuid.uuid4().hex}.part")
    try:
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)
