"""Which frames of its inputs `fsr fuse` reads."""

import heapq
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fsr_torch.io.files import read_frames, video_kind
from fsr_torch.io.picture import Admit, Picture
from fsr_torch.restore.frames.sensor import Sensor
from fsr_torch.restore.frames.sharpness import sharpness
from fsr_torch.restore.fusion import SHARPEST
from fsr_torch.restore.pictures import stacked, with_mosaic
from fsr_torch.support.limits import MOST_FUSED, at_most

_OF_A_VIDEO = 9
"""So many frames are read unless the user says."""
_FEWER = "choose fewer with --count or --best"


class Numbered(NamedTuple):
    number: int
    """Among the frames of all inputs."""
    name: str
    picture: Picture


@dataclass(frozen=True)
class Choice:
    """The options of the same names."""

    start: int | None
    count: int | None
    best: int | None
    reference: int | str | None
    mosaic: str | None

    def frames(self, files: Sequence[Path], admit: Admit) -> "Chosen":
        count = self.count
        if count is None and self.best is None and len(files) == 1 and video_kind(files[0]):
            count = _OF_A_VIDEO
        at_most(self.best or count or len(files), MOST_FUSED, "frames to fuse", _FEWER)
        start = self.start or 0
        if self.start is None and count is not None and isinstance(self.reference, int):
            start = max(self.reference - count // 2, 0)

        with closing(_read(files, start, admit)) as stream:
            frames = _alike(self._with_mosaic(frame) for frame in islice(stream, count))
            kept, read = (
                _all(islice(frames, MOST_FUSED + 1))
                if self.best is None
                else self._sharpest(frames, self.best)
            )
        at_most(len(kept), MOST_FUSED, "or more frames to fuse", _FEWER)
        if not kept:
            raise ValueError(f"the input ends before frame {start}; lower --start")
        return Chosen(kept, self._reference_among(kept, start, read), read)

    def _with_mosaic(self, frame: Numbered) -> Numbered:
        return frame._replace(picture=with_mosaic(replace(frame.picture, stack={}), self.mosaic))

    def _sharpest(self, frames: Iterator[Numbered], most: int) -> tuple[list[Numbered], int]:
        """No more than those are in memory at a time. A reference given by its number is among them."""
        heap: list[tuple[float, int, Numbered]] = []
        read = 0
        for read, frame in enumerate(frames, 1):
            score = float("inf") if frame.number == self.reference else _sharpness(frame.picture)
            (heapq.heappush if len(heap) < most else heapq.heappushpop)(heap, (score, -read, frame))
        return sorted((frame for _, _, frame in heap), key=lambda frame: frame.number), read

    def _reference_among(self, frames: list[Numbered], start: int, read: int) -> int:
        if self.reference is None:
            return len(frames) // 2
        if self.reference == SHARPEST:
            return max(range(len(frames)), key=lambda i: _sharpness(frames[i].picture))
        numbers = [frame.number for frame in frames]
        if self.reference not in numbers:
            raise ValueError(
                f"read frames {start} to {start + read - 1}, which leaves no --reference {self.reference}; "
                "choose one of them"
            )
        return numbers.index(self.reference)


class Chosen(NamedTuple):
    frames: list[Numbered]
    reference: int
    """Its index among those."""
    read: int
    """How many they were chosen from."""


def parse_reference(text: str | None) -> int | str | None:
    if text is None or text == SHARPEST:
        return text
    if not text.isdecimal():
        raise ValueError(f"--reference must be a frame's number from 0, or {SHARPEST}; got {text!r}")
    return int(text)


def natural_order(path: Path) -> list[str]:
    """So that 10 comes after 9."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def form_of(page: Picture) -> str:
    height, width, channels = page.samples.shape
    kind = f"a mosaic {page.mosaic}" if page.mosaic else f"{channels} channel{'s' * (channels > 1)}"
    return f"{width}x{height} with {kind} of {page.samples.dtype}"


def _read(files: Sequence[Path], start: int, admit: Admit) -> Generator[Numbered, None, None]:
    """A lone file skips to the start by itself, which is faster."""
    number = skipped = start if len(files) == 1 else 0
    for file in files:
        try:
            for page, picture in enumerate(read_frames(file, skipped, admit), skipped):
                if number >= start:
                    yield Numbered(number, f"frame {page} of {file}" if page else str(file), picture)
                number += 1
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None


def _alike(frames: Iterator[Numbered]) -> Iterator[Numbered]:
    first = None
    for frame in frames:
        first = first or frame
        if form_of(frame.picture) != form_of(first.picture):
            raise ValueError(
                f"{frame.name} is {form_of(frame.picture)}, but {first.name} is {form_of(first.picture)}; "
                "frames must be of one size and kind, so crop or convert them first"
            )
        yield frame


def _all(frames: Iterator[Numbered]) -> tuple[list[Numbered], int]:
    kept = list(frames)
    return kept, len(kept)


def _sharpness(picture: Picture) -> float:
    pixels = stacked([picture], together=False)[0][0, : picture.colours].float()
    if "fields" in picture.notes:  # combs would pass for detail
        pixels = pixels[:, :, ::2] if picture.notes["fields"][0] else pixels[:, ::2]
    return sharpness((Sensor(picture.mosaic).rough(pixels) if picture.mosaic else pixels).mean(0))
