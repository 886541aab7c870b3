"""Closed-form super-resolution as a differentiable PyTorch layer."""

from fsr_torch import kernels
from fsr_torch.closed_form.features import ConvInverse2d
from fsr_torch.closed_form.functional import solve
from fsr_torch.closed_form.layer import DataConsistency
from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.closed_form.tuning import estimate_mu
from fsr_torch.models.networks import PriorNet, UnrolledADMM
from fsr_torch.models.weights import pretrained, save_weights
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.resize import Resize
from fsr_torch.operators.routes.cg import ConvergenceWarning
from fsr_torch.splitting.loop import ADMMResult, admm
from fsr_torch.splitting.regularizers import PlugAndPlay, Regularizer, TotalVariation, WaveletL1
from fsr_torch.transforms.filter_bank import FilterBank
from fsr_torch.transforms.gradient import Gradient
from fsr_torch.transforms.wavelet import Wavelet
from fsr_torch.upscaling import upscale

__all__ = [
    "ADMMResult",
    "BlurDownsample",
    "ConvInverse2d",
    "ConvergenceWarning",
    "DataConsistency",
    "Degradation",
    "FilterBank",
    "Gradient",
    "PlugAndPlay",
    "PriorNet",
    "Regularizer",
    "Resize",
    "TotalVariation",
    "UnrolledADMM",
    "Wavelet",
    "WaveletL1",
    "admm",
    "estimate_mu",
    "estimate_noise",
    "kernels",
    "pretrained",
    "save_weights",
    "solve",
    "upscale",
]
