"""Which picture of another folder belongs to a given one."""

import re
from collections.abc import Sequence
from pathlib import Path


def partner(path: Path, files: Sequence[Path], place: Path) -> Path:
    """Among the files in `place`, that of the same name, or else the same but for a tag such as _HR or x4."""
    found = [file for file in files if file.stem == path.stem]
    found = found or [file for file in files if _untagged(file) == _untagged(path)]
    if len(found) != 1:
        raise ValueError(f"expected one picture named {path.stem} in {place}, found {len(found)}")
    return found[0]


def _untagged(path: Path) -> str:
    return re.sub(r"([_-](hr|lr|sr|gt)|[_-]?x\d+)+$", "", path.stem, flags=re.IGNORECASE)
