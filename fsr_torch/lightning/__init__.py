"""Training with Lightning. It needs the `train` extra."""

try:
    from fsr_torch.lightning.blurs import Blurs
    from fsr_torch.lightning.data import BlurData, PictureData
    from fsr_torch.lightning.degradations import Degradations
    from fsr_torch.lightning.estimation import BlurEstimation
    from fsr_torch.lightning.module import SuperResolution
    from fsr_torch.lightning.pairs import PairedData
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"training needs {error.name}; install the train extra, as with `pip install '.[train]'` in a clone",
        name=error.name,
    ) from error

__all__ = [
    "BlurData",
    "BlurEstimation",
    "Blurs",
    "Degradations",
    "PairedData",
    "PictureData",
    "SuperResolution",
]
