"""The Lightning module."""

from statistics import fmean
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torchvision.transforms.v2.functional import center_crop
from torchvision.utils import make_grid

from fsr_torch.closed_form.functional import default_prior
from fsr_torch.closed_form.observation import observe
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.io.files import save, to_image
from fsr_torch.lightning.base import Training
from fsr_torch.lightning.degradations import Batch
from fsr_torch.metrics import scores
from fsr_torch.models.checkpoints import HEADER
from fsr_torch.models.own_format import metadata
from fsr_torch.models.weights import network_in, pretrained
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import Observed
from fsr_torch.operators.interface import packed
from fsr_torch.support.checks import real
from fsr_torch.support.tensors import each_tensor, first_tensor, no_autocast

_BLOCK, _FLAT_FLOOR = 8, 3e-7
"""The side of the blocks in which a faint pattern counts, and the squared error below which it does not."""
_SHOWN = 8
_MOST_PSNR = 60
"""A blank patch would have an infinite one."""
_BASELINE_MU = 1e-3
"""Of the smooth solution that is shown where y cannot be interpolated."""


class SuperResolution(Training):
    """Trains a network on the logarithm of each sample's squared error, which is its PSNR.

    The log gets `loss`, `val_psnr`, `val_ssim` and sample pictures. A network with the built-in priors is
    left as `weights.safetensors` in the log's folder.

    Args:
        network: A `PriorNet`, an `UnrolledADMM` or any module called as `network(y, op, noise)`; or what
            `fsr.pretrained` takes, to fine-tune.
        lr: The peak learning rate of SOAP (Vyas et al. 2024). It rises over the first 2% of the steps and
            falls to 0 over the last 80%.
        weight_decay: Decoupled weight decay, for convolutions alone.
        flat: The weight of the same loss on small blocks, where a faint pattern on a flat area stands out.
        floor: Added to the squared error, so that patches that are nearly perfect do not rule the loss.
    """

    def __init__(
        self,
        network: nn.Module | str,
        lr: float = 2e-3,
        weight_decay: float = 0.1,
        flat: float = 0.0,
        floor: float = 1e-4,
    ) -> None:
        super().__init__(
            network if isinstance(network, nn.Module) else pretrained(network).train(), lr, weight_decay
        )
        self._flat = real("flat", flat, least=0)
        self._floor = real("floor", floor, above=0)
        self._named = not isinstance(network, nn.Module)
        self._shown: list[Tensor] = []

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A name may stand for another architecture than when the run began. The run goes on with its own."""
        super().on_load_checkpoint(checkpoint)
        if self._named and checkpoint.get(HEADER) not in (None, metadata(self.network)):
            self.network = network_in(checkpoint).to(self.device).train()

    def training_step(self, batch: Batch) -> Tensor:
        error = (self._restored(batch) - batch[0]).float().square()
        loss = (error.flatten(1).mean(1) + self._floor).log().mean()
        if self._flat:
            blocks = nn.functional.avg_pool2d(error.mean(1, keepdim=True), _BLOCK, ceil_mode=True)
            loss = loss + self._flat * (blocks + _FLAT_FLOOR).log().mean()
        return self._logged(loss, len(error))

    def validation_step(self, batch: Batch) -> None:
        x, y, op, _ = batch
        result = self._restored(batch).float().clamp(0, 1).cpu()
        truth = x.float().cpu()
        rows = [scores(a[None], b[None]) for a, b in zip(result, truth, strict=True)]
        means = {
            "val_psnr": fmean(min(row["PSNR"], _MOST_PSNR) for row in rows),
            "val_ssim": fmean(row["SSIM"] for row in rows),
        }
        self.log_dict(means, prog_bar=True, sync_dist=True, batch_size=len(x))
        if len(self._shown) < _SHOWN:
            column = _middle(_baseline(y, op), x)[0].cpu(), result[0], truth[0]
            self._shown.append(make_grid(list(column), nrow=1).clamp(0, 1))

    def _restored(self, batch: Batch) -> Tensor:
        x, y, op, noise = batch
        if not packed(op, y).isnan().any():
            return _middle(self(y, op, noise), x)
        return _middle(self(y, op, noise, confidence=each_tensor(lambda part: ~part.isnan(), y)), x)

    def on_validation_end(self) -> None:
        """Log interpolation, result and truth, one above the other."""
        columns, self._shown = self._shown, []
        folder = self._folder()
        if not columns or folder is None or self.trainer.sanity_checking:
            return
        height = max(column.shape[1] for column in columns)
        sheet = torch.cat([nn.functional.pad(c, (0, 0, 0, height - c.shape[1])) for c in columns], 2)
        save(folder / "samples" / f"step-{self.global_step}.png", to_image(sheet[None]))
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("samples", sheet, self.global_step)


def _baseline(y: Observed, op: Degradation) -> Tensor:
    with no_autocast(first_tensor(y)):
        observed = observe(each_tensor(Tensor.nan_to_num, y), op, None, torch.float32)
        return default_prior(observed, _BASELINE_MU, Limits())


def _middle(x: Tensor, like: Tensor) -> Tensor:
    """Without what lies beyond real borders."""
    return x if x.shape == like.shape else center_crop(x, list(like.shape[2:]))
