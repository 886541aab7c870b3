"""An estimator that was saved whole with `torch.save` looks for its class here."""

from fsr_torch.models.estimator import BlurEstimator

__all__ = ["BlurEstimator"]
