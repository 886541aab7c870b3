"""The Lightning module."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, Self

import torch
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchvision.utils import make_grid

from fsr_torch.closed_form.functional import default_prior
from fsr_torch.closed_form.observation import observe
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.io.files import save, to_image
from fsr_torch.lightning.base import Training
from fsr_torch.lightning.batches import Batch, warn_of_changes
from fsr_torch.lightning.rebuilding import NETWORK_CLASS, class_name, rebuilt
from fsr_torch.lightning.restoring import Restoring, middle
from fsr_torch.metrics import scores
from fsr_torch.models.checkpoints import HEADER, read_tensors
from fsr_torch.models.own_format import metadata
from fsr_torch.models.weights import is_pretrained, network_in, pretrained
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.support.checks import check_choice, real
from fsr_torch.support.tensors import each_tensor, first_tensor, no_autocast

_NEW_LR, _FINE_TUNING_LR = 2e-3, 5e-5
_SETTINGS = "settings"
"""The key under which a checkpoint holds those that a resumed run should have too."""
_BLOCK, _FLAT_FLOOR = 8, 3e-7
"""The side of the blocks in which a faint pattern counts, and the squared error below which it does not."""
_SHOWN = 8
_MOST_PSNR = 60
"""A blank patch would have an infinite one."""
_BASELINE_MU = 1e-3
"""Of the smooth solution that is shown where y cannot be interpolated."""


class SuperResolution(Training):
    """Trains a network, by default on the logarithm of each sample's squared error, which is its PSNR.

    The log gets `loss`, `val_loss`, `val_psnr`, `val_ssim` and sample pictures. The validation at step 0 is
    the baseline. A network that `fsr.save_weights` takes is left as `weights.safetensors` beside the log.

    Args:
        network: A `PriorNet`, an `UnrolledADMM` or any module called as `network(y, op, noise)`; or what
            `fsr.pretrained` takes, to fine-tune. It may take only grey or only RGB pictures.
        lr: The peak learning rate of SOAP (Vyas et al. 2024). It rises over the first 2% of the steps and
            falls to 0 over the last 80%. None is 2e-3; or 5e-5 for a trained network, which is one that holds
            a result of `fsr.pretrained` or comes in evaluation mode.
        weight_decay: SOAP's decoupled weight decay, for convolutions alone.
        flat: The weight of the default loss on small blocks, where a faint pattern on a flat area stands out.
        floor: Added to the squared error, so that patches that are nearly perfect do not rule that loss.
        loss: Another one, called as `loss(result, truth)`. Its own parameters are frozen.
        optimizer: In place of SOAP and its schedule, a function of the parameters, such as
            `partial(torch.optim.Adam, lr=1e-4)`. An `lr` that is given here replaces its own.
        scheduler: A function of the optimiser. One that reacts to a plateau watches `val_loss`.
        interval: When that scheduler steps: "epoch" or "step".
    """

    def __init__(
        self,
        network: nn.Module | str,
        lr: float | None = None,
        weight_decay: float = 0.1,
        flat: float = 0.0,
        floor: float = 1e-4,
        *,
        loss: nn.Module | Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: OptimizerCallable | None = None,
        scheduler: LRSchedulerCallable | None = None,
        interval: str = "epoch",
    ) -> None:
        module = network if isinstance(network, nn.Module) else pretrained(network)
        usual_lr = _FINE_TUNING_LR if is_pretrained(module) or not module.training else _NEW_LR
        super().__init__(module, usual_lr if lr is None else lr, weight_decay)
        for name, given in (("loss", loss), ("optimizer", optimizer), ("scheduler", scheduler)):
            if given is not None and not callable(given):
                raise TypeError(
                    f"{name} must be callable, got {given!r:.60}; see SuperResolution's docstring"
                )
        check_choice("interval", interval, ("epoch", "step"))
        self._flat = real("flat", flat, least=0)
        self._floor = real("floor", floor, above=0)
        # Frozen, or several processes would wait for its gradients.
        self._own_loss = loss.requires_grad_(False) if isinstance(loss, nn.Module) else loss
        self._optimizer, self._scheduler, self._interval = optimizer, scheduler, interval
        self._has_default_optimizer = optimizer is None
        self._keeps_stored_lr = lr is None
        self._named = not isinstance(network, nn.Module)
        self._restoring = Restoring()
        self._stored_settings: dict[str, Any] = {}
        self._shown: list[Tensor] = []
        self._record(
            **({"network": str(network)} if self._named else {}),
            lr=self._lr if lr is not None or optimizer is None else None,
            weight_decay=self._decay,
            flat=self._flat,
            floor=self._floor,
            interval=interval,
        )

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """Lightning's, which here also builds the network where it can. Otherwise pass `network=`."""
        takes_network = "network" in inspect.signature(cls.__init__).parameters
        if takes_network and "network" not in kwargs and isinstance(checkpoint_path, (str, Path)):
            _, checkpoint = read_tensors(Path(checkpoint_path))
            if not isinstance(
                checkpoint.get("hyper_parameters", {}).get("network"), dict
            ):  # as a recipe has it
                kwargs["network"] = rebuilt(checkpoint)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        if self._optimizer is None and self._scheduler is None:
            return super().configure_optimizers()
        optimizer = self._default_optimizer() if self._optimizer is None else self._optimizer(self._learned())
        if not self._keeps_stored_lr:
            for group in optimizer.param_groups:
                group["lr"] = self._lr
        if self._scheduler is None:
            return optimizer
        config: Any = {
            "scheduler": self._scheduler(optimizer),
            "interval": self._interval,
            "monitor": "val_loss",
        }
        return {"optimizer": optimizer, "lr_scheduler": config}

    def on_fit_start(self) -> None:
        super().on_fit_start()
        if self.trainer.num_sanity_val_steps:  # Lightning's check before training becomes the baseline
            self.trainer.num_sanity_val_steps = float("inf")

    def on_train_start(self) -> None:
        super().on_train_start()
        warn_of_changes(self._stored_settings, self._settings())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[NETWORK_CLASS] = class_name(self.network)
        checkpoint[_SETTINGS] = self._settings()
        for key in self._state_of_loss():
            del checkpoint["state_dict"][key]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A name may stand for another architecture than when the run began. The run goes on with its own."""
        super().on_load_checkpoint(checkpoint)
        stored, own = checkpoint.get(HEADER), metadata(self.network) or {}
        if self._named and stored is not None and stored["architecture"] != own.get("architecture"):
            self.network = network_in(checkpoint).to(self.device).train()
        checkpoint["state_dict"].update(self._state_of_loss())
        self._stored_settings = checkpoint.get(_SETTINGS, {})

    def training_step(self, batch: Batch) -> Tensor:
        x = batch[0]
        return self._logged(self._loss(self._restoring(self, Batch(*batch)), x), len(x))

    def validation_step(self, batch: Batch) -> None:
        x, y, op, _ = batch
        restored = self._restoring(self, Batch(*batch))
        result = _magnitude(restored).clamp(0, 1).cpu()
        truth = _magnitude(x).cpu()
        rows = [scores(a[None], b[None]) for a, b in zip(result, truth, strict=True)]
        means = {
            "val_loss": self._loss(restored, x).item(),
            "val_psnr": fmean(min(row["PSNR"], _MOST_PSNR) for row in rows),
            "val_ssim": fmean(row["SSIM"] for row in rows),
        }
        self.log_dict(means, prog_bar=True, sync_dist=True, batch_size=len(x))
        if len(self._shown) < _SHOWN:
            column = middle(_baseline(y, op), x).cpu(), result, truth
            self._shown.append(make_grid([_to_show(v[0]) for v in column], nrow=1).clamp(0, 1))

    def on_validation_end(self) -> None:
        """Log interpolation, result and truth, one above the other."""
        columns, self._shown = self._shown, []
        folder = self._folder()
        if self.trainer.sanity_checking:
            self._log_baseline()
            return
        if not columns or folder is None:
            return
        height = max(column.shape[1] for column in columns)
        sheet = torch.cat([nn.functional.pad(c, (0, 0, 0, height - c.shape[1])) for c in columns], 2)
        save(folder / "samples" / f"step-{self.global_step}.png", to_image(sheet[None]))
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("samples", sheet, self.global_step)

    def _log_baseline(self) -> None:
        metrics = {name: float(value) for name, value in self.trainer.callback_metrics.items()}
        for logger in self.loggers:
            logger.log_metrics(metrics, self.global_step)
        if "val_psnr" in metrics:
            rank_zero_info(f"Before training, val_psnr is {metrics['val_psnr']:.2f}")

    def _loss(self, result: Tensor, truth: Tensor) -> Tensor:
        error = _magnitude(result - truth).square()
        if self._own_loss is None:
            loss = (error.flatten(1).mean(1) + self._floor).log().mean()
        else:
            loss = self._own_loss(result, truth.to(result.dtype)).mean()
        if self._flat:
            blocks = nn.functional.avg_pool2d(error.mean(1), _BLOCK, ceil_mode=True)
            loss = loss + self._flat * (blocks + _FLAT_FLOOR).log().mean()
        return loss

    def _state_of_loss(self) -> dict[str, Tensor]:
        """It is not trained, so checkpoints leave it out."""
        return self._own_loss.state_dict(prefix="_own_loss.") if isinstance(self._own_loss, nn.Module) else {}

    def _settings(self) -> dict[str, Any]:
        return {"loss": _name_of(self._own_loss), "flat": self._flat, "floor": self._floor}


def _baseline(y: Observed, op: Degradation) -> Tensor:
    if first_tensor(y).is_complex():
        return _magnitude(op.adjoint(y))
    with no_autocast(first_tensor(y)):
        observed = observe(each_tensor(Tensor.nan_to_num, y), op, None, torch.float32)
        return default_prior(observed, _BASELINE_MU, Limits())


def _magnitude(x: Tensor) -> Tensor:
    """Complex pictures are scored and shown by their modulus."""
    return x.abs().float() if x.is_complex() else x.float()


def _to_show(x: Tensor) -> Tensor:
    """One sample as a grey or RGB picture: a volume's middle plane, and the mean of many bands."""
    x = x[:, x.shape[1] // 2] if x.ndim == 4 else x
    return x if len(x) == 3 else x.mean(0, keepdim=True)


def _name_of(function: Any) -> str | None:
    if isinstance(function, partial):
        return _name_of(function.func)
    return None if function is None else getattr(function, "__name__", type(function).__name__)
