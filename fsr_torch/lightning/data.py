"""The data module."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import skimage
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from fsr_torch.io.files import read_sizes
from fsr_torch.lightning.blurs import Blurs
from fsr_torch.lightning.chance import share
from fsr_torch.lightning.degradations import Batch, Degradations
from fsr_torch.lightning.patches import Patches, survey
from fsr_torch.support.checks import real, whole

_SAMPLES = ("astronaut.png", "camera.png", "chelsea.png", "coffee.png", "gravel.png", "rocket.jpg")
"""Pictures that scikit-image installs."""
_HELD_OUT_EVERY = 25


class PictureData(LightningDataModule):
    """Patches of any pictures, degraded on the fly. Small and unreadable files are skipped with a warning.

    Args:
        folders: Folders of sharp pictures, searched in depth; repeat one to favour it. None is six
            pictures that come with scikit-image.
        validation: Folders to validate on. None holds out every 25th picture; a lone one serves for both.
        degradations: The operators and the noise. None is `Degradations()`.
        patch_size: The side of a sharp patch.
        batch_size: Patches in a batch, on each device.
        steps_per_epoch: Batches between two validations, on each device. No batch comes twice.
        validation_batches: How many to validate on. They are the same each time.
        zooms: Pictures are first shrunk by one of these factors, which adds detail.
        drawn: The share of patches that are random text, line art, points and filaments instead.
        workers: Processes that prepare batches.
        cache_mb: Megabytes of decoded pictures that each process keeps.
        seed: It fixes every batch, so a resumed run sees those of an unbroken one.
    """

    def __init__(
        self,
        folders: Sequence[str | Path] | Path | str | None = None,
        validation: Sequence[str | Path] | Path | str | None = None,
        degradations: Degradations | None = None,
        *,
        patch_size: int = 60,
        batch_size: int = 12,
        steps_per_epoch: int = 500,
        validation_batches: int = 24,
        zooms: Sequence[float] = (1.0, 0.75, 0.55),
        drawn: float = 0.0,
        workers: int = 0,
        cache_mb: float = 1000,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._folders = [folders] if isinstance(folders, (str, Path)) else folders
        self._validation = [validation] if isinstance(validation, (str, Path)) else validation
        self._degradations: Degradations | Blurs = degradations or Degradations()
        self._patch_size = whole("patch_size", patch_size)
        if patch_size < (scale := max(self._degradations.scales)):
            raise ValueError(f"patch_size must be at least the largest scale, {scale}; got {patch_size}")
        self._batch_size = whole("batch_size", batch_size)
        self._steps = whole("steps_per_epoch", steps_per_epoch)
        self._validation_batches = whole("validation_batches", validation_batches)
        self._zooms = [real("zooms", zoom, above=0) for zoom in zooms] or [1.0]
        self._drawn = share("drawn", drawn)
        self._workers = whole("workers", workers, least=0)
        self._seed = whole("seed", seed, least=0)
        self._memory = real("cache_mb", cache_mb, least=0) * 1e6
        self._resumed = 0

    def setup(self, stage: str) -> None:
        self._resumed = 0
        size = self._patch_size
        if self._folders is None:
            paths = [Path(skimage.data.data_dir, name) for name in _SAMPLES]
            if not (train := {path: 1.0 for path in paths if min(read_sizes(path)[0]) >= size}):
                raise ValueError(
                    f"no sample picture reaches the patch_size {size}; lower it, or give folders"
                )
        else:
            train = survey(self._folders, size)
        if self._validation is not None:
            held = survey(self._validation, size)
        else:
            first = min(len(train), _HELD_OUT_EVERY) // 2
            held = dict(list(train.items())[first::_HELD_OUT_EVERY])
            train = {path: odds for path, odds in train.items() if path not in held} or held
        self._train = self._batches(train, self._drawn, self._seed + 1, self._steps)
        self._held = self._batches(held, 0, 0, self._validation_batches)

    def _batches(self, odds: dict[Path, float], drawn: float, seed: int, count: int) -> "_Batches":
        patches = Patches(odds, self._patch_size, self._zooms, self._memory, drawn)
        return _Batches(patches, self._degradations, self._batch_size, seed, count)

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self._train, _Numbers(self._steps * self._place()[1], *self._place(), self._done))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self._held, _Numbers(self._validation_batches, *self._place(), None))

    def _loader(self, batches: "_Batches", sampler: "_Numbers") -> DataLoader[Batch]:
        return _Loader(
            batches, None, sampler=sampler, num_workers=self._workers, persistent_workers=self._workers > 0
        )

    def state_dict(self) -> dict[str, int]:
        return {"batches": self._done() or 0}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._resumed = state_dict["batches"]  # workers start before the trainer's own count is restored

    def _done(self) -> int | None:
        """How many batches this process has trained on."""
        if self.trainer is None:
            return None
        total: Any = self.trainer.fit_loop.epoch_loop.batch_progress.total
        return max(total.processed, self._resumed)

    def _place(self) -> tuple[int, int]:
        return (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)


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
        if patch_size < (least := 24 * max(self._degradations.scales)):
            raise ValueError(
                f"patch_size must be at least {least}, which is 24 small pixels; got {patch_size}"
            )


class _Batches(Dataset[Any]):
    """An endless row of batches, each a function of its number, so that a resumed run goes on exactly."""

    def __init__(
        self, patches: Patches, degradations: Degradations | Blurs, size: int, seed: int, count: int
    ) -> None:
        self._patches = patches
        self._degradations = degradations
        self._size = size
        self._seed = seed
        self._count = count

    def __len__(self) -> int:
        """Of an epoch. For `overfit_batches`, Lightning repeats the first of these with its own sampler."""
        return self._count

    def __getitem__(self, number: int) -> Any:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(hash((self._seed, number)))
            return self._degradations(torch.stack([self._patches.draw() for _ in range(self._size)]))


class _Numbers(DistributedSampler[int]):
    """This process's share of an epoch's batch numbers. With `done`, they go on from those trained on."""

    def __init__(self, count: int, rank: int, processes: int, done: Callable[[], int | None] | None) -> None:
        super().__init__(range(count), processes, rank, shuffle=False)  # type: ignore[arg-type]
        self._done = done

    def __iter__(self) -> Iterator[int]:
        # A trainer's epoch will not do: workers fetch before it is set, and a run may resume inside one.
        done = 0 if self._done is None else self._done()
        first = (self.epoch * len(self) if done is None else done) * self.num_replicas
        return (first + number for number in super().__iter__())


class _Loader(DataLoader[Batch]):
    """Tells Lightning that it can be resumed. The data module holds the state."""

    def state_dict(self) -> dict[str, int]:
        return {}

    def load_state_dict(self, state: dict[str, int]) -> None:
        pass
