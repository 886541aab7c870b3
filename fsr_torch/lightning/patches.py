"""Random patches from files."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms import InterpolationMode, v2

from fsr_torch.io.files import read_colour
from fsr_torch.io.formats import FORMATS


def survey(folders: Sequence[str | Path], least: int) -> dict[Path, int]:
    """The pixel counts of the pictures under `folders` whose sides reach `least`."""
    areas, small = {}, []
    for folder in map(Path, folders):
        if not folder.is_dir():
            raise FileNotFoundError(f"{folder} is no folder; give folders of pictures")
        for path in sorted(p for p in folder.rglob("*") if p.suffix.lower() in FORMATS and p.is_file()):
            try:
                with Image.open(path) as image:
                    size = image.size
            except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
                _skip(path, error)
                continue
            if min(size) < least:
                small.append(path)
            else:
                areas[path] = math.prod(size)
    if small:
        _skip(f"{len(small)} pictures such as {small[0]}", f"a side is below {least} pixels")
    if not areas:
        raise ValueError(
            f"found no picture of at least {least}×{least} pixels in {', '.join(map(str, folders))}; "
            "add pictures or lower the patch size"
        )
    return areas


class Patches:
    """Draws RGB patches with torch's global random numbers. Keeps up to `memory` bytes of pictures."""

    def __init__(self, areas: dict[Path, int], size: int, zooms: Sequence[float], memory: float) -> None:
        self._paths, self._size, self._zooms, self._memory = list(areas), size, zooms, memory
        # Between equal shares for pictures and equal shares for pixels.
        self._odds = torch.tensor(list(areas.values()), dtype=torch.float64).sqrt()
        self._kept: dict[tuple[int, float], Tensor] = {}
        self._crop = v2.RandomCrop(size)
        self._vary = v2.Compose(
            [
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
                v2.RandomApply([v2.RandomChannelPermutation()], 0.25),
                v2.RandomGrayscale(0.02),
            ]
        )

    def draw(self) -> Tensor:
        picture = self._picture()
        # Of two crops, the one with more detail: a sky teaches little.
        patch = max((self._crop(picture) / 255 for _ in range(2)), key=lambda p: p.diff().abs().sum().item())
        return self._vary(patch.mT if torch.rand(()) < 0.5 else patch)

    def _picture(self) -> Tensor:
        while self._odds.any():
            index = int(self._odds.multinomial(1))
            key = index, self._zooms[int(torch.randint(len(self._zooms), ()))]
            try:
                picture = self._kept[key] if key in self._kept else self._read(*key)
            except (OSError, ValueError) as error:  # its header was sound
                _skip(self._paths[index], error)
                self._odds[index] = 0
                continue
            if key not in self._kept and picture.nbytes <= self._memory:
                self._kept[key], self._memory = picture, self._memory - picture.nbytes
            return picture
        raise ValueError(f"none of the pictures such as {self._paths[0]} can be read; see the warnings")

    def _read(self, index: int, zoom: float) -> Tensor:
        picture = read_colour(self._paths[index])[0]
        side = max(round(min(picture.shape[1:]) * zoom), self._size)
        picture = v2.functional.resize(picture, [side], InterpolationMode.BICUBIC)
        return picture.clamp(0, 1).mul(255).round().byte().expand(3, -1, -1)


def _skip(what: object, why: object) -> None:
    warnings.warn(f"skipping {what}: {why}", stacklevel=2)
