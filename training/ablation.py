"""`PriorNet` without the closed-form layer, to measure what the layer is worth."""

from pathlib import Path

import torch
from torch import Tensor, nn

import fsr_torch as fsr
from fsr_torch.operators.interface import interpolate


class WithoutLayer(nn.Module):
    """The same U-Net, told the same noise and scale, refines bicubic interpolation. No solve follows."""

    def __init__(self) -> None:
        super().__init__()
        self.network = fsr.PriorNet()
        self.network.penalties.requires_grad_(False)

    @classmethod
    def read(cls, checkpoint: Path) -> "WithoutLayer":
        model, state = cls(), torch.load(checkpoint, "cpu", weights_only=True)["state_dict"]
        if "network.network.prior.head.weight" not in state:
            raise ValueError(f"{checkpoint} is not from no-layer.yaml; convert it with `fsr export` first")
        model.load_state_dict({key.removeprefix("network."): value for key, value in state.items()})
        return model.eval()

    def forward(self, y: Tensor, op: fsr.Degradation, noise: float | Tensor = 0.0) -> Tensor:
        return self.network.prior(interpolate(op, y), self.network.penalties(y, op, noise).conditions)
