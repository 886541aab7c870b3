from . import kernels
from .closed_form.features import ConvInverse2d
from .closed_form.functional import solve
from .closed_form.layer import DataConsistency
from .closed_form.noise import estimate_noise
from .closed_form.tuning import estimate_mu
from .core.cg import ConvergenceWarning
from .models.networks import PriorNet, UnrolledADMM
from .models.weights import pretrained, save_weights
from .operators.base import Degradation
from .operators.blur import BlurDownsample
from .operators.resize import Resize
from .splitting.loop import ADMMResult, admm
from .splitting.regularizers import PlugAndPlay, Regularizer, TotalVariation, WaveletL1
from .transforms.filter_bank import FilterBank
from .transforms.gradient import Gradient
from .transforms.wavelet import Wavelet
from .upscaling.function import upscale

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
