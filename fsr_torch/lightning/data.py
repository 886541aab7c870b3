"""The data modules that degrade sharp pictures."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import skimage
import torch

from fsr_torch.io.files import read_sizes
from fsr_torch.lightning.batches import NumberedData, held_out
from fsr_torch.lightning.blurs import Blurs
from fsr_torch.lightning.chance import share
from fsr_torch.lightning.degradations import Degradations
from fsr_torch.lightning.patches import Patches, StackPatches, survey
from fsr_torch.lightning.stacks import Form, form_for
from fsr_torch.operators.base import Degradation
from fsr_torch.support.checks import real

_SAMPLES = ("astronaut.png", "camera.png", "chelsea.png", "coffee.png", "gravel.png", "rocket.jpg")
"""Pictures that scikit-image installs."""
_OWN = "(your own)"


class PictureData(NumberedData):
    """Patches of any pictures, degraded on the fly. Small and unreadable files are skipped with a warning.

    Args:
        folders: Folders of sharp pictures, searched in depth; repeat one to favour it. None is six
            pictures that come with scikit-image.
        validation: Folders to validate on. None holds out every 25th picture; a lone one serves for both.
        degradations: The operators and the noise. None is `Degradations()`. An operator, or a function that
            draws one, gives exactly its y; for noise too, give `Degradations(operator=…)`.
        patch_size: The side of a sharp patch.
        channels: So many bands of a file make one patch. None is RGB, unless the network's first convolution
            takes as many as the files have.
        patch_depth: The planes of a patch, which makes the files volumes. None does so too if the network
            or the operator takes volumes, with patches as deep as they are wide, or as the first file.
        batch_size: Patches in a batch, on each device.
        steps_per_epoch: Batches between two validations, on each device. No batch comes twice.
        validation_batches: How many to validate on. They are the same each time.
        zooms: Pictures are first shrunk by one of these factors, which adds detail.
        drawn: The share of patches that are random text, line art, points and filaments instead.
        workers: Processes that prepare batches.
        cache_mb: Megabytes of decoded pictures that each process keeps.
        seed: It fixes every batch, so a resumed run sees those of an unbroken one.

    A resumed run takes the checkpoint's folders and degradations where they are None.
    """

    def __init__(
        self,
        folders: Sequence[str | Path] | Path | str | None = None,
        validation: Sequence[str | Path] | Path | str | None = None,
        degradations: Degradations | Degradation | Callable[[], Degradation] | None = None,
        *,
        patch_size: int = 60,
        channels: int | None = None,
        patch_depth: int | None = None,
        batch_size: int = 12,
        steps_per_epoch: int = 500,
        validation_batches: int = 24,
        zooms: Sequence[float] = (1.0, 0.75, 0.55),
        drawn: float = 0.0,
        workers: int = 0,
        cache_mb: float = 1000,
        seed: int = 0,
    ) -> None:
        super().__init__(patch_size, batch_size, steps_per_epoch, validation_batches, workers, cache_mb, seed)
        self._folders = _folders(folders)
        self._validation = _folders(validation)
        self._degradations: Degradations | Blurs = _as_degradations(degradations) or Degradations()
        self._has_default_degradations = degradations is None
        if patch_size < (scale := max(self._degradations.scales)):
            raise ValueError(f"patch_size must be at least the largest scale, {scale}; got {patch_size}")
        self._zooms = [real("zooms", zoom, above=0) for zoom in zooms] or [1.0]
        self._drawn = share("drawn", drawn)
        self._stated = channels, patch_depth

    def setup(self, stage: str) -> None:
        size = self._patch_size
        if self._folders is None:
            paths = [Path(skimage.data.data_dir, name) for name in _SAMPLES]
            if not (train := {path: 1.0 for path in paths if min(read_sizes(path)[0]) >= size}):
                raise ValueError(
                    f"no sample picture reaches the patch_size {size}; lower it, or give folders"
                )
        else:
            train = survey(self._folders, size)
        if self._validation is None:
            train, held = map(dict, held_out(list(train.items())))
        else:
            held = survey(self._validation, size)
        op = getattr(self._degradations, "operator", None)
        form = form_for(next(iter(train)), self._network(), op, *self._stated, size)
        self._draw_with(self._drawing(train, self._drawn, form), self._drawing(held, 0, form))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        before = self._settings()
        if "settings" in state_dict:
            self._fill_in(state_dict["settings"])
        elif self._folders is None:
            warnings.warn(
                "this checkpoint does not name its folders, so the run goes on with the sample pictures; "
                "if it had others, give them, or the config.yaml of its log",
                stacklevel=1,
            )
        if self._settings() != before:
            self.setup("fit")
        super().load_state_dict(state_dict)

    def _fill_in(self, stored: dict[str, Any]) -> None:
        if self._folders is None:
            self._folders = stored["folders"]
        if self._validation is None:
            self._validation = stored["validation"]
        if self._has_default_degradations:
            if _OWN in str(settings := stored["degradations"]):
                raise ValueError(
                    "the checkpoint was trained with your own operator or kernels, which it does not hold; "
                    "give those degradations again"
                )
            self._degradations = type(self._degradations)(**settings)

    def _settings(self) -> dict[str, Any]:
        folders = {"folders": self._folders, "validation": self._validation}
        settings = {
            name: paths and [str(Path(p).resolve()) for p in paths] for name, paths in folders.items()
        }
        mixture = self._degradations
        degradations: Any = _OWN
        if type(mixture) in (Degradations, Blurs):
            degradations = {field.name: _plain(getattr(mixture, field.name)) for field in fields(mixture)}
        own = {"degradations": degradations, "zooms": self._zooms, "drawn": _plain(self._drawn)}
        return super()._settings() | settings | own

    def _drawing(self, odds: dict[Path, float], drawn: float, form: Form | None) -> Callable[[], Any]:
        if form is None:
            patches = Patches(odds, self._patch_size, self._zooms, self._memory, drawn)
        else:
            patches = StackPatches(odds, self._patch_size, self._memory, form)
        return partial(_batch, patches, self._degradations, self._batch_size)


class BlurData(PictureData):
    """The same for `BlurEstimation`, with `Blurs` in place of `Degradations`, and larger patches."""

    def __init__(
        self,
        folders: Sequence[str | Path] | Path | str | None = None,
        validation: Sequence[str | Path] | Path | str | None = None,
        blurs: Blurs | None = None,
        *,
        patch_size: int = 288,
        batch_size: int = 16,
        zooms: Sequence[float] = (1.0, 1.0, 0.75),
        **kwargs: Any,
    ) -> None:
        super().__init__(
            folders, validation, patch_size=patch_size, batch_size=batch_size, zooms=zooms, **kwargs
        )
        self._degradations = blurs or Blurs()
        self._has_default_degradations = blurs is None
        if patch_size < (least := 24 * max(self._degradations.scales)):
            raise ValueError(
                f"patch_size must be at least {least}, which is 24 small pixels; got {patch_size}"
            )


def _as_degradations(given: Any) -> Any:
    if given is None or (hasattr(given, "scales") and not isinstance(given, Degradation)):
        return given
    if not callable(given):
        raise TypeError(
            f"degradations must be Degradations, an operator or a function that draws one, "
            f"got {given!r:.60}; for measured kernels, give Degradations(kernels=…, scales=…, resize=0)"
        )
    if isinstance(given, Degradation):
        given = copy.deepcopy(given).cpu().requires_grad_(False)
    return Degradations(scales=[1], noisy=0, jpeg=0, grey=0, rounding=False, operator=given)


def _batch(patches: Patches, degradations: Degradations | Blurs, size: int) -> Any:
    return degradations(torch.stack([patches.draw() for _ in range(size)]))


def _folders(given: Sequence[str | Path] | Path | str | None) -> list[str] | None:
    listed = [given] if isinstance(given, (str, Path)) else given
    return None if listed is None else [str(folder) for folder in listed]


def _plain(value: Any) -> Any:
    """As a checkpoint can hold it. An operator, a function or a tensor leaves only a mark."""
    if isinstance(value, (list, tuple)):
        return [_plain(part) for part in value]
    if isinstance(value, Path):
        return str(value)
    return value if type(value) in (int, float, bool, str, type(None)) else _OWN
