"""Random point spread functions of microscopes and telescopes. Each sums to 1."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch import kernels
from fsr_torch.lightning.chance import happens, pick, uniform

_PUPIL = 48
"""The side of the plane in which diffraction is computed."""


def between(low: float, high: float) -> float:
    """A random number whose logarithm is uniform."""
    return low * (high / low) ** uniform()


def random_psf(scales: Sequence[int], most: Sequence[int]) -> Tensor:
    """For pictures or volumes at those scales, with at most so many taps."""
    lateral = between(0.6, 2.6) * scales[-1] ** 0.5
    widths = [between(0.7, 4.5) * scales[0] ** 0.5, lateral, lateral][-len(scales) :]
    kinds = (
        (_gaussian, _microscope, _microscope) if len(scales) == 3 else (_gaussian, _microscope, _telescope)
    )
    psf = pick(kinds)(widths)
    cut = uniform(2.5, 7) if happens(0.7) else 4
    for dim, (width, limit) in enumerate(zip(widths, most, strict=True)):
        radius = min(max(math.ceil(cut * width), 3), (limit - 1) // 2, psf.shape[dim] // 2 - 1)
        psf = psf.narrow(dim, psf.shape[dim] // 2 - radius + happens(0.04), 2 * radius + 1)
    if happens(0.1):  # as measured from a bead
        psf = (psf + (psf * psf.max() / between(1e3, 1e5)).sqrt() * torch.randn_like(psf)).clamp_min(0)
    return psf / psf.sum()


def _places(axes: int) -> Tensor:
    """(…, axis): each pixel's distance from the middle."""
    line = torch.arange(-16.0, 17.0)
    return torch.stack(torch.meshgrid([line] * axes, indexing="ij"), -1)


def _gaussian(widths: list[float]) -> Tensor:
    sigmas = torch.tensor(widths)
    if happens(0.3):
        sigmas = sigmas * (0.3 * torch.randn(len(widths))).exp()
    if happens(0.1):  # sharp along some axes, as thick slices are
        sigmas[pick((slice(1), slice(1, None)))] = pick((0.05, uniform(0.2, 0.5)))
    places = _places(len(widths)) - happens(0.2) * (torch.rand(len(widths)) - 0.5) * (sigmas > 0.5)
    if happens(0.15):
        places = places @ torch.linalg.qr(torch.randn(len(widths), len(widths))).Q
    return (-(places / sigmas).square().sum(-1) / 2).exp()


def _telescope(widths: list[float]) -> Tensor:
    if happens(0.25):
        shake = kernels.random_motion(pick((9, 13, 17)))
        return torch.nn.functional.pad(shake, [(33 - len(shake)) // 2] * 4)
    beta = between(1.8, 6)  # Moffat's
    radii = _places(2) / torch.tensor([widths[0], widths[0] * between(0.8, 1.25)])
    return (1 + radii.square().sum(-1) / (2 * beta)) ** -beta


def _microscope(widths: list[float]) -> Tensor:
    """By scalar diffraction from a pupil with aberrations: widefield, confocal or light-sheet."""
    kind = pick(("widefield", "widefield", "confocal", "light-sheet"))
    wider = 1.35 if kind == "confocal" else 1
    # An Airy disc of that cut-off, in cycles for each pixel, has about that standard deviation.
    frequencies = torch.fft.fftfreq(_PUPIL) / (0.21 / (wider * widths[-1]))
    u, v = frequencies[:, None], frequencies[None]
    square = u.square() + v.square()
    pupil = ((1 - square.sqrt()) / frequencies[1] + 0.5).clamp(0, 1)
    flaws = torch.stack([square.square() - square, u.square() - v.square(), u * v, (3 * square - 2) * u])
    strengths = happens(0.5) * torch.randn(4, 1, 1) * torch.tensor([3, 0.4, 0.4, 0.3])[:, None, None]
    z = torch.arange(-16.0, 17.0)[:, None, None] if len(widths) == 3 else torch.randn(1, 1, 1)
    defocus = 2.4 * z / (wider * widths[0]) * (uniform(0.4, 1) if kind == "light-sheet" else 1)
    field = torch.fft.ifft2(pupil * torch.exp(1j * (defocus * square + (strengths * flaws).sum(0))))
    psf = torch.fft.fftshift(field.abs().square(), (1, 2))
    if kind == "confocal":
        psf = psf ** uniform(1.4, 2)
    if kind == "light-sheet":
        lobes = 1 - happens(0.3) * uniform(0, 0.9) * (z * uniform(0.7, 1.5) / widths[0]).sin().square()
        psf = psf * lobes * (-(z / (1.3 * widths[0])).square() / 2).exp()
    return psf if len(widths) == 3 else psf[0]
