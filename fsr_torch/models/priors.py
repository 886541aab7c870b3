"""How a network calls its priors: our U-Nets, or a user's modules."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from fsr_torch.models.data_steps import DataSteps
from fsr_torch.models.unet import Memory, UNet
from fsr_torch.splitting.denoisers import accepts_sigma, denoise, requires_sigma
from fsr_torch.support.checks import per_axis, real
from fsr_torch.support.compat import weight_dtype

_SIGMAS = (0.08, 0.03)
"""The first and the last stage's noise level, before training."""


def needs_sigma(prior: nn.Module) -> bool:
    return not isinstance(prior, UNet) and requires_sigma(prior)


def first_log_sigmas(sigma: object, stages: int, priors: Iterable[nn.Module]) -> Tensor:
    """They fall evenly on a logarithmic scale."""
    if not any(accepts_sigma(prior) for prior in priors if not isinstance(prior, UNet)):
        raise ValueError(f"got sigma={sigma}, but no prior is called as prior(x, sigma); leave it out")
    ends = _SIGMAS if sigma is None else per_axis("sigma", sigma, 2)
    first, last = (math.log(real("sigma", end, above=0)) for end in ends)
    return torch.linspace(first, last, stages)


def checked_prior(prior: object) -> nn.Module:
    if not isinstance(prior, nn.Module):
        raise TypeError(
            f"prior must be an nn.Module, got {prior!r}; for trained networks call fsr.pretrained()"
        )
    return prior


def apply_prior(
    prior: nn.Module, x: Tensor, steps: DataSteps, memory: Memory | None = None, sigma: Tensor | None = None
) -> tuple[Tensor, list[Tensor]]:
    """The prior's result, and a U-Net's features."""
    if isinstance(prior, UNet):
        if x.ndim != 4:
            raise ValueError(
                f"the built-in network takes pictures (B, C, H, W), got {tuple(x.shape)}; "
                "for volumes, pass a prior of your own or use fsr.admm"
            )
        features: list[Tensor] = []
        return prior(x, steps.conditions, memory, features), features
    dtype = weight_dtype(prior, x)
    # A copy, since a prior may work in place. x itself stays in float32.
    seen = x.to(dtype if dtype in (torch.float16, torch.bfloat16) else x.dtype, copy=True)
    z = prior(seen) if sigma is None else denoise(prior, seen, sigma.to(seen.dtype))
    if not isinstance(z, Tensor) or z.shape != x.shape:
        got = tuple(z.shape) if isinstance(z, Tensor) else type(z).__name__
        raise ValueError(f"the prior must return a tensor of its input's shape {tuple(x.shape)}, got {got}")
    return z.to(x.dtype), []
