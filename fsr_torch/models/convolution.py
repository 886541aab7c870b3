"""Run a U-Net's layer. Where no derivative is needed on the CPU, C++ does it in a fraction of the time."""

from torch import Tensor, nn

from fsr_torch.core.backends import backend_for


def convolve(layer: nn.Module, x: Tensor, plus: Tensor | None = None, rectify: bool = False) -> Tensor:
    """`layer(x)`, then ReLU if `rectify`, then `plus` added."""
    return backend_for(x).convolve(layer, x, plus, rectify)
