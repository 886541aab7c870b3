"""The account of what a file holds beyond the fields of a `Picture`.

A reader lists everything that it finds. What it neither turns into a field nor knows to be harmless goes in
here, known or not, and the writer then names whatever the output lacks.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from fsr_torch.support.limits import LimitError

_LISTED = 8
"""Longer lists of names are cut short."""


class Inventory:
    def __init__(self) -> None:
        self.items: dict[str, str | None] = {}
        """Each thing in words, with the kind of file that keeps it. None keeps it, if that is None."""

    def add(self, what: str, kept_by: str | None = None) -> None:
        self.items[what] = kept_by

    def add_named(self, kind: str, names: Iterable[object], kept_by: str | None = None) -> None:
        """Several things of one kind, such as tags. There may be none."""
        words = list(dict.fromkeys(map(_printable, names)))
        if words:
            rest = f" and {len(words) - _LISTED} more" if len(words) > _LISTED else ""
            self.add(f"{kind} ({', '.join(words[:_LISTED])}{rest})", kept_by)

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Around a part that the picture can do without, so that a fault there does not condemn the file."""
        try:
            yield
        except (MemoryError, LimitError):
            raise
        except Exception:  # each parser has errors of its own
            self.add(f"unreadable {what}")


def _printable(name: object) -> str:
    text = name.decode("latin-1") if isinstance(name, bytes) else str(name)
    return "".join(letter if letter.isprintable() else "?" for letter in text.strip())[:40]
