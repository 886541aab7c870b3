"""Notice a picture that is sharper than its stated blur allows."""

import math
import warnings

import torch
from torch import Tensor

from fsr_torch.closed_form.noise import estimate_noise
from fsr_torch.closed_form.spectra import spectra
from fsr_torch.models.conditions import ROUNDING
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import wraps
from fsr_torch.support.tensors import along, local_max, middle, spatial

# With these, true kernels give no warning on photographs, and a Gaussian that is twice too wide does.
_SIDE, _VOLUME_SIDE, _FEWEST_SAMPLES = 256, 64, 256
"""Of the middle that is looked at."""
_DECADES = 7
"""Where the blur leaves less than so many powers of ten, y holds only noise."""
_FEWEST_IN_A_BAND, _FEWEST_FOR_NOISE = 30, 40
"""Frequencies."""
_NEAR_AN_AXIS = 0.75
"""The share of a squared frequency that lies along it."""
_ABOVE_NOISE = 5
"""A band with less than this many times the noise's power says nothing of the scene."""
_RISES = (Tensor.median, 10), (Tensor.mean, 20)
"""The factor that counts as a rise, for each average.

The mean sees what lies along a few directions alone, but stripes sway it.
"""


@torch.no_grad()
def check_sharpness(y: Tensor, op: Degradation) -> None:
    """Warn if y holds detail at frequencies that the blur would have removed."""
    if not wraps(op):
        y = middle(y, _SIDE if y.ndim == 4 else _VOLUME_SIDE)
    if y[0, 0].numel() < _FEWEST_SAMPLES:
        return
    faded = y - y.mean(spatial(y), keepdim=True)
    for dim, n in enumerate(() if wraps(op) else y.shape[2:], 2 - y.ndim):  # or strong frequencies leak
        window = ((torch.arange(n, dtype=y.dtype, device=y.device) + 0.5) * (math.pi / n)).sin()
        faded = faded * along(window / window.square().mean().sqrt(), dim)
    gram, energy, _ = spectra(faded, op, None, residual=False)
    # The window leaks a little into a motion blur's zeros, so each frequency counts as its best neighbour.
    gram = torch.fft.ifftshift(local_max(torch.fft.fftshift(gram, spatial(y)), 1), spatial(y))
    gram = gram.expand_as(energy)
    if any(map(_rises, gram.cpu(), energy.cpu(), estimate_noise(y).flatten().tolist())):
        warnings.warn(
            "the picture is sharper than that blur allows, so the result will ring; give a narrower one. A "
            "Gaussian's standard deviation is its full width at half maximum over 2.355, and may differ "
            "by axis",
            stacklevel=1,
        )


def _rises(gram: Tensor, power: Tensor, noise: float) -> bool:
    """Whether the scene's spectrum would have to grow as the blur's fades.

    Even that of points stays level.
    """
    decades = (gram / gram.max()).log10().neg().floor()
    lengths = enumerate(gram.shape[1:], 1 - gram.ndim)
    squares = [along(torch.fft.fftfreq(n, device="cpu").square(), dim).expand_as(gram) for dim, n in lengths]
    radius = torch.stack(squares).sum(0)
    lost = power[decades >= _DECADES]
    floor = max(noise**2, ROUNDING**2, lost.median().item() if len(lost) >= _FEWEST_FOR_NOISE else 0)
    # In all directions, and then near each axis.
    for wedge in (radius >= 0, *(square >= _NEAR_AN_AXIS * radius for square in squares)):
        nearest, bands = 0.0, []
        # Outward only: a motion blur has zeros at low frequencies too, where the scene is strong.
        for n in range(_DECADES + 1):
            if (at := wedge & (decades == n) & (radius >= nearest)).sum() >= _FEWEST_IN_A_BAND:
                bands.append((gram[at], power[at]))
                nearest = radius[at].median().item()
        for average, factor in _RISES:
            least = math.inf
            for passed, found in bands:
                if average(found) < _ABOVE_NOISE * floor:
                    break
                if (scene := (average(found) / average(passed)).item()) > factor * least:
                    return True
                least = min(least, scene)
    return False
