"""`python -m training fit --config training/recipes/minute.yaml`"""

import torch
from lightning.pytorch.cli import LightningCLI

from fsr_torch.lightning import PictureData, SuperResolution

if __name__ == "__main__":
    torch.set_flush_denormal(True)  # the moments of idle channels decay into them, which stalls a CPU
    try:
        LightningCLI(SuperResolution, PictureData, seed_everything_default=0, auto_configure_optimizers=False)
    except FloatingPointError as error:
        raise SystemExit(f"error: {error}") from None
