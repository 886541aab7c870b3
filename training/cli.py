"""Lightning's command line, for either kind of network and any data."""

import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningCLI


class CommandLine(LightningCLI):
    def _parse_ckpt_path(self) -> None:
        """Lightning would put a checkpoint's settings above the flags. Here the flags win, with a warning."""

    def after_instantiate_classes(self) -> None:
        if self._get(self.config, "lr_scheduler") and not self._get(self.config, "optimizer"):
            raise SystemExit(
                "error: --lr_scheduler needs --optimizer; for the default one, give --model.scheduler"
            )
        # With the classes and their arguments, `load_from_checkpoint` can build any network and loss.
        instantiator = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}
        self.model.save_hyperparameters(self.config_dump["model"] | instantiator)


def run(module: type[LightningModule], data: type[LightningDataModule]) -> None:
    torch.set_flush_denormal(True)  # the moments of idle channels decay into them, which stalls a CPU
    try:
        CommandLine(module, data, seed_everything_default=0)
    except FloatingPointError as error:
        raise SystemExit(f"error: {error}") from None
