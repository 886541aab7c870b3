"""`python -m training fit --config training/recipes/minute.yaml`"""

from fsr_torch.lightning import PictureData, SuperResolution
from training.cli import run

if __name__ == "__main__":
    run(SuperResolution, PictureData)
