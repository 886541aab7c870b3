"""Lightning's command line, for either kind of network."""

import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningCLI


def run(module: type[LightningModule], data: type[LightningDataModule]) -> None:
    torch.set_flush_denormal(True)  # the moments of idle channels decay into them, which stalls a CPU
    try:
        LightningCLI(module, data, seed_everything_default=0, auto_configure_optimizers=False)
    except FloatingPointError as error:
        raise SystemExit(f"error: {error}") from None
