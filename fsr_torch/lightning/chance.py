"""Draws from torch's global random numbers, and JPEG, for the degradations."""

import io
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from fsr_torch.io.files import to_image
from fsr_torch.io.picture import to_tensor
from fsr_torch.support.checks import real

T = TypeVar("T")


def uniform(low: float = 0, high: float = 1) -> float:
    return low + (high - low) * torch.rand(()).item()


def share(name: str, value: float) -> float:
    if real(name, value, least=0) > 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return value


def happens(share: float) -> bool:
    """A share of 0 draws no number, so an option that is off leaves a seed's batches as they are."""
    return share > 0 and uniform() < share


def pick(values: Sequence[T]) -> T:
    return values[int(torch.randint(len(values), ()))]


def compressed(y: Tensor, quality: int) -> Tensor:
    """(C, H, W), through JPEG and back."""
    file = io.BytesIO()
    to_image(y[None]).save(file, "JPEG", quality=quality)
    return to_tensor(np.atleast_3d(np.asarray(Image.open(file))))[0]
