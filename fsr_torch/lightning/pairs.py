"""The data module for real pairs of a small and a large picture."""

import copy
import warnings
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fsr_torch.io.files import is_picture, read_colour, read_sizes
from fsr_torch.io.kernels import write_kernel
from fsr_torch.lightning.batches import Batch, NumberedData, held_out
from fsr_torch.lightning.calibration import calibrate, margin, unknown_blur
from fsr_torch.lightning.chance import pick
from fsr_torch.lightning.given import cut_to_fit
from fsr_torch.lightning.pair_checks import shift_of
from fsr_torch.lightning.stacks import Form, form_for
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import (
    check_operator,
    gives_one_picture,
    kernel_size,
    mixes_channels,
    sharp_shape,
)
from fsr_torch.support.partners import partner
from fsr_torch.support.tensors import corner, stand_in

_MOST_SHIFT = 0.75
"""In large pixels. A shift of one is caught even if it is measured a little short."""
_PERIOD = 12
"""Crops of a mosaic start at multiples of this many samples, which all usual patterns divide."""
_CALIBRATION_CROPS, _CALIBRATION_SIDE = 24, 72
"""An operator is learned on at most so many crops, each with about that side in y."""


class Pair(NamedTuple):
    small: Path
    large: Path
    form: Form | None = None


class PairedData(NumberedData):
    """Patches of real pairs. Those of the wrong size, or shifted, are named in a warning and left out.

    A patch's y is the small picture's own, but for its border. There it is what `op` makes of the patch, plus
    the small picture's difference from that, so that any padding fits.

    Args:
        small: A folder of small pictures or volumes.
        large: That of the large ones. Their names are the same, but for tags such as _HR or x4.
        op: The operator from large to small. Any parameters that it has are learned from the pairs as the run
            begins, in place. None learns a kernel, at the scale of the files. The attribute `op` holds it,
            and so does `kernel.npy` in the log's folder.
        patch_size: The side of a large patch. The other arguments are as in `PictureData`.
    """

    def __init__(
        self,
        small: str | Path,
        large: str | Path,
        op: Degradation | None = None,
        *,
        patch_size: int = 60,
        channels: int | None = None,
        patch_depth: int | None = None,
        batch_size: int = 12,
        steps_per_epoch: int = 500,
        validation_batches: int = 24,
        workers: int = 0,
        cache_mb: float = 1000,
        seed: int = 0,
    ) -> None:
        super().__init__(patch_size, batch_size, steps_per_epoch, validation_batches, workers, cache_mb, seed)
        if op is not None:
            check_operator(op)
            if not gives_one_picture(op):
                raise TypeError(f"a pair has one small picture, and this {type(op).__name__} gives several")
        self._small, self._large = Path(small), Path(large)
        self._stated = channels, patch_depth
        self.op = op
        self._pairs: list[Pair] = []

    def setup(self, stage: str) -> None:
        if not self._pairs:
            self._pairs = self._sound_pairs()
            self._save_kernel()
        assert self.op is not None
        op = copy.deepcopy(self.op).requires_grad_(False)
        train, held = (_Patches(p, op, self._patch_size, self._memory) for p in held_out(self._pairs))
        self._draw_with(partial(train.batch, self._batch_size), partial(held.batch, self._batch_size))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"op": {} if self.op is None else self.op.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.op is not None and _learns(self.op):
            self.op.load_state_dict(state_dict["op"])
            self.setup("fit")
        super().load_state_dict(state_dict)

    def _save_kernel(self) -> None:
        if self.trainer is None or self.op is None or not _learns(self.op) or not kernel_size(self.op, 2):
            return
        folder = self.trainer.log_dir  # every process must ask
        if folder and self.trainer.is_global_zero:
            kernel: Any = self.op.kernel
            write_kernel(Path(folder, "kernel.npy"), kernel.reshape(-1, *kernel.shape[-2:]))

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "small": str(self._small.resolve()),
            "large": str(self._large.resolve()),
        }

    def _sound_pairs(self) -> list[Pair]:
        faults: list[str] = []
        pairs = _matched(self._small, self._large, faults)
        if pairs:
            form = form_for(pairs[0].large, self._network(), self.op, *self._stated, self._patch_size)
            pairs = [pair._replace(form=form) for pair in pairs]
        if pairs and self.op is None:
            self.op = unknown_blur(_usual_scale(pairs))
        op, shifts = self.op, {}
        for pair in pairs:
            assert op is not None
            try:
                shifts[pair] = shift_of(*_read(pair, op, self._patch_size), op)
            except (OSError, ValueError) as error:
                faults.append(f"{pair.small.name}: {error}")

        learns = op is not None and _learns(op)
        # A learned kernel takes up the shift that all pairs share.
        usual = torch.stack(list(shifts.values())).median(0).values if learns and shifts else 0
        sound = []
        for pair, shift in shifts.items():
            if (shift - usual).abs().max() < _MOST_SHIFT:
                sound.append(pair)
            else:
                *deep, down, right = (shift - usual).tolist()
                further = "".join(f", and {planes:.1f} planes" for planes in deep)
                faults.append(
                    f"{pair.small.name}: it is shifted {down:.1f} pixels down and {right:.1f} right{further}"
                )
        _report(faults, len(sound))
        if op is not None and learns:
            calibrate(op, _calibration_crops(sound, op))
        return sound


class _Patches:
    """Draws batches with torch's global random numbers. Keeps up to `memory` bytes of pictures."""

    def __init__(self, pairs: Sequence[Pair], op: Degradation, size: int, memory: float) -> None:
        self._pairs = pairs
        self._op = op
        self._memory = memory
        self._kept: dict[Pair, tuple[Tensor, Tensor]] = {}
        channels, depth = pairs[0].form or (3, None)
        blank = cut_to_fit(torch.zeros(1, channels, *[depth] if depth else [], size, size), op)
        self._grid = _Grid(op, blank)

    def batch(self, size: int) -> Batch:
        errors, patches = zip(*(self._patch(pick(self._pairs)) for _ in range(size)), strict=True)
        x, error = torch.cat(patches), torch.cat(errors)
        noise = (error.square().flatten(1).mean(1) - ROUNDING**2).clamp_min(0).sqrt()
        return Batch(x, self._op(x) + error, self._op, noise)

    def _patch(self, pair: Pair) -> tuple[Tensor, Tensor]:
        """y − A x, and x."""
        if (kept := self._kept.get(pair)) is None:
            y, x = _read(pair, self._op)
            kept = y - self._op(x), x
            if (size := y.nbytes + x.nbytes) <= self._memory:
                self._kept[pair] = kept
                self._memory -= size
        return self._grid.crop(*kept, torch.rand(kept[1].ndim - 2).tolist(), margin(self._op, *kept))


class _Grid:
    """Where crops with the size of x can lie in a pair, so that the operator fits them too."""

    def __init__(self, op: Degradation, x: Tensor) -> None:
        y = op(x)
        self._small, self._large = y.shape[2:], x.shape[2:]
        longer = sharp_shape(op, stand_in((*y.shape[:2], *[n + _PERIOD**2 for n in self._small]), y))[2:]
        self._scales = [Fraction(m - n, _PERIOD**2) for m, n in zip(longer, self._large, strict=True)]
        self._period = _PERIOD if mixes_channels(op) else 1

    def crop(self, y: Tensor, x: Tensor, place: Sequence[float], border: int) -> tuple[Tensor, Tensor]:
        """`place` runs from 0 to 1 on each axis. It keeps clear of y's border where there is room."""
        for dim, (share, scale) in enumerate(zip(place, self._scales, strict=True), 2):
            small, large = self._small[dim - 2], self._large[dim - 2]
            last = min(y.shape[dim] - small, int((x.shape[dim] - large) / scale))
            starts: Sequence[int] = range(0, last + 1, scale.denominator * self._period)
            starts = [start for start in starts if border <= start <= last - border] or starts
            start = starts[int(share * len(starts))]
            y, x = y.narrow(dim, start, small), x.narrow(dim, int(start * scale), large)
        return y, x


def _learns(op: Degradation) -> bool:
    return any(parameter.requires_grad for parameter in op.parameters())


def _matched(small: Path, large: Path, faults: list[str]) -> list[Pair]:
    smalls, larges = _pictures(small), _pictures(large)
    pairs = []
    for path in smalls:
        try:
            pairs.append(Pair(path, partner(path, larges, large)))
        except ValueError as error:
            faults.append(f"{path.name}: {error}")
    alone = sorted(set(larges) - {pair.large for pair in pairs})
    faults.extend(f"{path.name}: it has no small picture in {small}" for path in alone)
    return pairs


def _pictures(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is no folder; give one of small pictures, and one of large ones")
    return sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith(".") and is_picture(p))


def _usual_scale(pairs: Sequence[Pair]) -> int | tuple[int, ...]:
    """Volumes have one for each axis."""
    scales = []
    for pair in pairs:
        with suppress(OSError, ValueError):  # reading it whole will name it
            small, large = ((len(sizes), *sizes[0]) for sizes in map(read_sizes, pair[:2]))
            scales.append(tuple(max(round(n / m), 1) for m, n in zip(small, large, strict=True)))
    usual = mode(scales or [(1, 1, 1)])
    return usual if pairs[0].form and pairs[0].form.depth else usual[1]


def _read(pair: Pair, op: Degradation, least: int = 1) -> tuple[Tensor, Tensor]:
    """y and x. A grey pair is RGB, as the patches of `PictureData` are."""
    if pair.form is None:
        y, x = read_colour(pair.small), read_colour(pair.large).expand(-1, 3, -1, -1)
        y = y.expand(-1, 3, -1, -1) if y.shape[1] == 1 and not mixes_channels(op) else y
    else:
        x = pair.form.read(pair.large)
        small = pair.form._replace(channels=op(x[:1]).shape[1], depth=pair.form.depth and 1)
        y, x = small.read(pair.small)[:1], x[:1]
    if (implied := tuple(sharp_shape(op, y)[2:])) != x.shape[2:]:
        raise ValueError(
            f"its size {tuple(y.shape[2:])} calls for a large picture of {implied}, "
            f"and {pair.large.name} has {tuple(x.shape[2:])}"
        )
    if min(implied[-2:]) < least:
        raise ValueError(f"its large picture of {implied} is smaller than the patch_size, {least}")
    return y, x


def _report(faults: list[str], sound: int) -> None:
    listed = "".join(f"\n  {fault}" for fault in faults)
    if not sound:
        raise ValueError(
            "found no pair to train on. If all are shifted alike, the operator samples elsewhere than the "
            f"files do: Resize at the centre, BlurDownsample at the corner; op=None learns where.{listed}"
        )
    if faults:
        warnings.warn(f"training on {sound} pairs. Mend these, which are left out:{listed}", stacklevel=1)


def _calibration_crops(pairs: Sequence[Pair], op: Degradation) -> list[tuple[Tensor, Tensor]]:
    """The middles of pairs from all over the list."""
    crops = []
    for pair in pairs[:: -(-len(pairs) // _CALIBRATION_CROPS)]:
        y, x = _read(pair, op)
        side = _CALIBRATION_SIDE if x.ndim == 4 else _CALIBRATION_SIDE // 3
        size = [min(n, side * n // m) for m, n in zip(y.shape[2:], x.shape[2:], strict=True)]
        with torch.no_grad():
            grid = _Grid(op, cut_to_fit(corner(x, size), op))
        crops.append(grid.crop(y, x, [0.5] * len(size), 0))
    return crops
