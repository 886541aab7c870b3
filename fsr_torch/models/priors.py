"""How a network calls its priors: our U-Nets, or a user's modules."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from fsr_torch.models.conditions import variance_in
from fsr_torch.models.stages import Memory
from fsr_torch.models.unet import UNet
from fsr_torch.splitting.denoisers import accepts_sigma, denoise, requires_sigma
from fsr_torch.support.checks import per_axis, real
from fsr_torch.support.compat import weight_dtype
from fsr_torch.support.complex import from_pairs, to_pairs

_SIGMAS = (0.08, 0.03)
"""The first and the last stage's noise level, before training."""
NOISE_UNIT = 0.05
"""Well above this noise in y, a denoiser's level grows in proportion to it."""


def needs_sigma(prior: nn.Module) -> bool:
    return not isinstance(prior, UNet) and requires_sigma(prior)


def first_log_sigmas(sigma: object, stages: int, priors: Iterable[nn.Module]) -> Tensor:
    """They fall evenly on a logarithmic scale."""
    if not any(accepts_sigma(prior) for prior in priors if not isinstance(prior, UNet)):
        raise ValueError(f"got sigma={sigma}, but no prior is called as prior(x, sigma); leave it out")
    ends = _SIGMAS if sigma is None else per_axis("sigma", sigma, 2)
    first, last = (math.log(real("sigma", end, above=0)) for end in ends)
    return torch.linspace(first, last, stages)


def sigma_factor(conditions: Tensor, unit: Tensor, x: Tensor, is_shared: bool) -> Tensor:
    """√(1 + (noise / unit)²). It has no axes if all samples share the noise, and otherwise x's."""
    factor = (1 + variance_in(conditions) / unit.square()).sqrt()
    return factor[0] if is_shared else factor.view(-1, *[1] * (x.ndim - 1))


def checked_prior(prior: object) -> nn.Module:
    if not isinstance(prior, nn.Module):
        raise TypeError(
            f"prior must be an nn.Module, got {prior!r}; for trained networks call fsr.pretrained()"
        )
    return prior


def apply_prior(
    prior: nn.Module,
    conditions: Tensor,
    x: Tensor,
    memory: Memory[Tensor] | None = None,
    sigma: Tensor | None = None,
) -> tuple[Tensor, list[Tensor]]:
    """The prior's result, and a U-Net's features."""
    if isinstance(prior, UNet):
        return _apply_unet(prior, conditions, x, memory)
    dtype = weight_dtype(prior, x)
    is_half = dtype in (torch.float16, torch.bfloat16) and not x.is_complex()
    # A copy, since a prior may work in place. x itself stays in float32.
    seen = x.to(dtype if is_half else x.dtype, copy=True)
    try:
        z = prior(seen) if sigma is None else denoise(prior, seen, sigma.to(seen.real.dtype))
    except RuntimeError as error:
        if x.is_complex():
            error.add_note(
                f"The prior got {x.dtype}; give it complex weights, or split x.real and x.imag in it."
            )
        raise
    if not isinstance(z, Tensor) or z.shape != x.shape:
        got = tuple(z.shape) if isinstance(z, Tensor) else type(z).__name__
        raise ValueError(f"the prior must return a tensor of its input's shape {tuple(x.shape)}, got {got}")
    return z.to(x.dtype), []


def _apply_unet(
    unet: UNet, conditions: Tensor, x: Tensor, memory: Memory[Tensor] | None
) -> tuple[Tensor, list[Tensor]]:
    if x.ndim != 4:
        raise ValueError(
            f"the built-in network takes pictures (B, C, H, W), got {tuple(x.shape)}; "
            "for volumes, pass a prior of your own or use fsr.admm"
        )
    features: list[Tensor] = []
    if not x.is_complex():
        return unet(x, conditions, memory, features), features
    # The real and the imaginary part are each a grey picture.
    memory = None if memory is None else Memory(to_pairs(memory.moved), memory.features)
    return from_pairs(unet(to_pairs(x), conditions, memory, features)), features
