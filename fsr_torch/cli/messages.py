"""One line for each thing that the user is told."""

import sys

from tqdm import tqdm


def say(line: str, *, result: bool = False) -> None:
    """Print above any progress bar. Results go to standard output, and the rest to standard error."""
    stream = sys.stdout if result else sys.stderr
    encoding = stream.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)


def describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; lower --tile or the scale"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return " ".join(str(error).splitlines())
