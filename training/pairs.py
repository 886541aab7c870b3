"""`python -m training.pairs fit --config training/recipes/fine-tune.yaml --data.small A --data.large B`"""

from fsr_torch.lightning import PairedData, SuperResolution
from training.cli import run

if __name__ == "__main__":
    run(SuperResolution, PairedData)
