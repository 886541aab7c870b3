"""Closed-form super-resolution as a differentiable PyTorch layer."""

from fsr_torch import kernels
from fsr_torch.closed_form.functional import solve
from fsr_torch.closed_form.layer import DataConsistency
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.resize import Resize
from fsr_torch.operators.routes.cg import ConvergenceWarning

__all__ = [
    "BlurDownsample",
    "ConvergenceWarning",
    "DataConsistency",
    "Degradation",
    "Resize",
    "kernels",
    "solve",
]
