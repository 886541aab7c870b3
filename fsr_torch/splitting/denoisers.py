"""How a user's denoiser is told the noise that it should remove."""

import inspect
from collections.abc import Callable, Mapping

from torch import Tensor


def requires_sigma(denoiser: Callable[..., Tensor]) -> bool:
    """Whether it cannot be called with a picture alone."""
    sigma = _parameters(denoiser).get("sigma")
    return _requires_second(denoiser) or (sigma is not None and sigma.default is sigma.empty)


def accepts_sigma(denoiser: Callable[..., Tensor]) -> bool:
    return _requires_second(denoiser) or "sigma" in _parameters(denoiser)


def denoise(denoiser: Callable[..., Tensor], x: Tensor, sigma: float | Tensor) -> Tensor:
    """With sigma if it requires a second argument, or has one of that name."""
    if _requires_second(denoiser):
        return denoiser(x, sigma)
    return denoiser(x, sigma=sigma) if "sigma" in _parameters(denoiser) else denoiser(x)


def _requires_second(denoiser: Callable[..., Tensor]) -> bool:
    found = _parameters(denoiser).values()
    positional = [p for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and positional[1].default is inspect.Parameter.empty


def _parameters(denoiser: Callable[..., Tensor]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(getattr(denoiser, "forward", denoiser)).parameters
    except ValueError:  # torch's own functions have no signature
        return {}
