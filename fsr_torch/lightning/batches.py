"""What the data modules share: numbered batches, their loaders, and resuming."""

import copy
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from fsr_torch.operators.base import Degradation
from fsr_torch.support.checks import real, whole

_HELD_OUT_EVERY = 25


class Batch(NamedTuple):
    x: Tensor
    """With real borders, only the middle of what y shows."""
    y: Any
    """As `op` gives it, with NaN where a sample is missing."""
    op: Degradation
    noise: Tensor


class NumberedData(LightningDataModule):
    """A subclass's `setup` passes the functions that draw its batches to `_draw_with`."""

    def __init__(
        self,
        patch_size: int,
        batch_size: int,
        steps_per_epoch: int,
        validation_batches: int,
        workers: int,
        cache_mb: float,
        seed: int,
    ) -> None:
        super().__init__()
        self._patch_size = whole("patch_size", patch_size)
        self._batch_size = whole("batch_size", batch_size)
        self._steps = whole("steps_per_epoch", steps_per_epoch)
        self._validation_batches = whole("validation_batches", validation_batches)
        self._workers = whole("workers", workers, least=0)
        self._memory = real("cache_mb", cache_mb, least=0) * 1e6
        self._seed = whole("seed", seed, least=0)
        self._resumed = 0

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self._train, _Numbers(self._steps * self._place()[1], *self._place(), self._done))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self._held, _Numbers(self._validation_batches, *self._place(), None))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if isinstance(batch, Batch) and device.type != "cpu":  # a module moves in place, and may serve again
            batch = batch._replace(op=copy.deepcopy(batch.op))
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def state_dict(self) -> dict[str, Any]:
        return {"batches": self._done() or 0, "settings": self._settings()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed = state_dict["batches"]  # workers start before the trainer's own count is restored
        warn_of_changes(state_dict.get("settings", {}), self._settings())

    def _settings(self) -> dict[str, Any]:
        """Those that decide what the batches hold, in plain values."""
        return {"patch_size": self._patch_size, "batch_size": self._batch_size, "seed": self._seed}

    def _network(self) -> nn.Module | None:
        """The one that is trained, once a trainer has both."""
        module = None if self.trainer is None else self.trainer.lightning_module
        return getattr(module, "network", module)

    def _draw_with(self, train: Callable[[], Any], held: Callable[[], Any]) -> None:
        """Each draws a batch with torch's global random numbers."""
        self._resumed = 0
        self._train = _Batches(train, self._seed + 1, self._steps)
        self._held = _Batches(held, 0, self._validation_batches)

    def _loader(self, batches: "_Batches", sampler: "_Numbers") -> DataLoader[Batch]:
        return _Loader(
            batches, None, sampler=sampler, num_workers=self._workers, persistent_workers=self._workers > 0
        )

    def _done(self) -> int | None:
        """How many batches this process has trained on."""
        if self.trainer is None:
            return None
        total: Any = self.trainer.fit_loop.epoch_loop.batch_progress.total
        return max(total.processed, self._resumed)

    def _place(self) -> tuple[int, int]:
        return (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)


def held_out(items: list[Any]) -> tuple[list[Any], list[Any]]:
    """Those to train on, and every 25th to validate on. A lone one serves for both."""
    held = range(min(len(items), _HELD_OUT_EVERY) // 2, len(items), _HELD_OUT_EVERY)
    return [item for i, item in enumerate(items) if i not in held] or items, [items[i] for i in held]


def warn_of_changes(stored: dict[str, Any], current: dict[str, Any]) -> None:
    for name in sorted(stored.keys() & current.keys()):
        then, now = stored[name], current[name]
        if isinstance(then, dict) and isinstance(now, dict):
            warn_of_changes(then, now)
        elif then != now:
            warnings.warn(
                f"the checkpoint was trained with {name}={then!s:.200}; going on with {name}={now!s:.200}",
                stacklevel=1,
            )


class _Batches(Dataset[Any]):
    """An endless row of batches, each a function of its number, so that a resumed run goes on exactly."""

    def __init__(self, draw: Callable[[], Any], seed: int, count: int) -> None:
        self._draw = draw
        self._seed = seed
        self._count = count

    def __len__(self) -> int:
        """Of an epoch. For `overfit_batches`, Lightning repeats the first of these with its own sampler."""
        return self._count

    def __getitem__(self, number: int) -> Any:
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.default_generator.manual_seed(hash((self._seed, number)))
            return self._draw()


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
