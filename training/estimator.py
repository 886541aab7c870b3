"""`python -m training.estimator fit --config training/recipes/estimator/shipped.yaml`"""

from fsr_torch.lightning import BlurData, BlurEstimation
from training.cli import run

if __name__ == "__main__":
    run(BlurEstimation, BlurData)
