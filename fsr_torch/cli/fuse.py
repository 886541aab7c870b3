"""`fsr fuse`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from fsr_torch.cli.batch import admit, changed
from fsr_torch.cli.messages import say
from fsr_torch.cli.paths import check_free, identities, pictures_in
from fsr_torch.cli.upscale import Settings
from fsr_torch.io.files import read_pages, write_pages
from fsr_torch.io.formats import format_of
from fsr_torch.io.picture import Picture
from fsr_torch.io.signatures import kind_of
from fsr_torch.io.video import read_frames
from fsr_torch.restore.frames.function import fuse

_OF_A_VIDEO = 9


@dataclass(frozen=True)
class Burst:
    frames: list[Picture]
    names: list[str]
    reference: int

    @classmethod
    def read(
        cls,
        inputs: Sequence[Path],
        start: int | None,
        count: int | None,
        reference: int | None,
        output: Path,
        overwrite: bool,
        others: Sequence[Path | None],
        scales: Sequence[float],
        limit: int,
    ) -> "Burst":
        """`start` and `reference` count the frames of all inputs.

        Without a start, the reference is in the middle.
        """
        if len(scales) != 2:
            raise ValueError(f"--scale must be one number or two for frames, got {len(scales)}")
        files = [file for path in inputs for file in sorted(pictures_in(path), key=_natural)]
        format_of(output)
        check_free(output, overwrite, identities([*files, *others]))
        video = len(files) == 1 and kind_of(files[0]) == "video"
        count = _OF_A_VIDEO if video and count is None else count
        if start is None:
            start = 0 if reference is None or count is None else max(reference - count // 2, 0)
        found: list[tuple[str, Picture]] = []

        def each_fits(sizes: list[tuple[int, int]]) -> None:
            admit(output, scales, limit, sizes[:1])

        for file in files:
            try:
                pages = (
                    read_frames(file, start, count or 0, each_fits) if video else read_pages(file, each_fits)
                )
            except ValueError as error:
                raise ValueError(f"{file}: {error}") from None
            found += [
                (f"page {i} of {file}" if pages[1:] else str(file), page) for i, page in enumerate(pages)
            ]
        found = found if video else found[start:][:count]
        names = [str(start + i) for i in range(len(found))]
        index = len(found) // 2 if reference is None else reference - start
        if not 0 <= index < len(found):
            read = f"frames {names[0]} to {names[-1]}" if found else f"no frame from {start} on"
            raise ValueError(f"read {read}, which leaves no --reference {reference or 0}; choose one of them")
        for name, page in found:
            if _form(page) != _form(found[index][1]):
                raise ValueError(
                    f"{name} is {_form(page)}, but {found[index][0]} is {_form(found[index][1])}; "
                    "frames must be of one size and kind, so crop or convert them first"
                )
        return cls([replace(page, stack={}) for _, page in found], names, index)


def write(burst: Burst, settings: Settings, output: Path) -> None:
    used: set[int] = set()

    def run(y: Tensor, alpha: bool = False, confidence: Tensor | None = None, **options: Any) -> Tensor:
        if alpha:
            return settings.upscale(y, alpha, **options)
        function = partial(fuse, reference=burst.reference, report=used.update)
        return settings.run(function, y.transpose(1, 2), y[:, :, burst.reference], **options)

    (page,) = changed(
        lambda _: settings.pages(burst.frames, run, reference=burst.reference), burst.frames[:1], False
    )
    write_pages(output, [page])
    left = [name for i, name in enumerate(burst.names) if i not in used]
    say(
        f"used {len(used)} of {len(burst.names)} frames "
        f"({', '.join(burst.names[i] for i in sorted(used))}), with "
        f"{burst.names[burst.reference]} as the reference"
        + f"; left out {', '.join(left)}, as copies or for not fitting it"
        * bool(left),
        result=True,
    )
    say(f"-> {output} ({page.samples.shape[1]}x{page.samples.shape[0]})", result=True)


def _natural(path: Path) -> list[str]:
    """So that 10 comes after 9."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]


def _form(page: Picture) -> str:
    height, width, channels = page.samples.shape
    return f"{width}x{height} with {channels} channel{'s' * (channels > 1)} of {page.samples.dtype}"
