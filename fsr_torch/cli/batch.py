"""Change many files, one after another."""

import errno
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import typer
from tqdm import tqdm

from fsr_torch.cli.devices import is_out_of_memory
from fsr_torch.cli.messages import describe, say
from fsr_torch.cli.paths import Identity, check_free, identities, pair
from fsr_torch.cli.processes import rank_and_count, together
from fsr_torch.io.axes import by_volumes
from fsr_torch.io.files import read_pages, write_pages
from fsr_torch.io.formats import check_room, format_of
from fsr_torch.io.picture import Picture

Change = Callable[[list[Picture]], list[Picture]]
"""Takes one page, or all pages of a volume."""
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


@dataclass(frozen=True)
class Batch:
    inputs: Sequence[Path]
    output: Path
    suffix: str | None
    overwrite: bool
    skip_existing: bool
    max_pixels: int
    axes: str | None
    others: Sequence[Path | None]
    """Further files that the command reads."""

    def convert(self, change: Change, scales: Sequence[float]) -> None:
        """Names are checked before anything is written. Then a bad file is reported, and the rest go on."""
        jobs, (rank, _) = self._share(), rank_and_count()
        written: set[Identity] = set()
        with together():
            hidden = True if len(jobs) < 2 or rank else None
            for target, source in tqdm(jobs, unit="file", leave=False, disable=hidden):
                try:
                    if identities([target]) & written:
                        raise ValueError(f"it would replace {target}, another input's result; rename one")
                    check_free(target, self.overwrite)
                    pages = read_pages(
                        source, partial(admit, target, scales, self.max_pixels), self.axes, len(scales) == 3
                    )
                    pages = changed(change, pages, len(scales) == 3)
                    write_pages(target, pages)
                except (ValueError, OSError, MemoryError) as error:
                    say(f"error: {source}: {describe(error)}")
                    if getattr(error, "errno", None) in _NO_ROOM:  # so it would be for the rest
                        break
                else:
                    written |= identities([target])
                    height, width = pages[0].samples.shape[:2]
                    count = f", {len(pages)} pages" * (len(pages) > 1)
                    say(f"{source} -> {target} ({width}x{height}{count})", result=True)
                    del pages
        if len(written) < len(jobs):
            raise typer.Exit(1)

    def _share(self) -> list[tuple[Path, Path]]:
        """This process's outputs and inputs. It ignores the others' outputs, which may be there by now."""
        if self.overwrite and self.skip_existing:
            raise ValueError("got both --overwrite and --skip-existing; give one of them")
        everything = pair(self.inputs, self.output, self.suffix)
        rank, count = rank_and_count()
        jobs = list(everything.items())[rank::count]
        read = identities([*everything.values(), *self.others])
        if count > 1:
            say(f"process {rank} of {count} takes {len(jobs)} of {len(everything)} files")
        for target, _ in jobs:
            format_of(target)
            check_free(target, self.overwrite or self.skip_existing, read)
        left = [job for job in jobs if not (self.skip_existing and job[0].exists())]
        if len(left) < len(jobs):
            say(f"skipping {len(jobs) - len(left)} finished of {len(jobs)} files")
        return left


def admit(target: Path, scales: Sequence[float], limit: int, sizes: list[tuple[int, int]]) -> None:
    """Refuse pages whose result would be too large."""
    *depth, rows, columns = scales
    large = [(round(height * rows), round(width * columns)) for height, width in sizes]
    if (pixels := round(math.prod(depth) * sum(map(math.prod, large)))) > limit:
        raise ValueError(
            f"it needs {pixels:,} pixels, and the limit is {limit:,}; lower the scale, or raise --max-pixels"
        )
    check_room(target, round(math.prod(depth) * len(sizes)), max(map(max, large), default=0))


def changed(change: Change, pages: list[Picture], volume: bool) -> list[Picture]:
    try:
        return by_volumes(pages, change) if volume else [new for page in pages for new in change([page])]
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise MemoryError from None
        raise
