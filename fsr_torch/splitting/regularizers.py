"""The terms weight·φ(T x) that ADMM can minimise."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from fsr_torch._checks import keep, per_sample, positive
from fsr_torch.closed_form.noise import least_noise
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.composed import is_stack
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.gradient import Gradient, gradient_for
from fsr_torch.transforms.of_operator import as_transform
from fsr_torch.transforms.wavelet import Wavelet

_DPIR = 0.23
"""A denoiser's μ over (noise / sigma)², as in DPIR (Zhang et al. 2021)."""
_LEAST_NOISE = 1e-3
"""About that of rounding to 8 bits."""


@dataclass(frozen=True)
class Term:
    """A regulariser, fitted to one operator's borders."""

    transform: Transform | None
    prox: Callable[[Tensor, Tensor], Tensor]
    value: Callable[[Tensor], Tensor | None]


class Regularizer(nn.Module, ABC):
    """The term weight·φ(T x). A subclass defines `prox`, and `value` if the objective should count φ.

    Args:
        weight: A positive number, one for each sample, or a tensor that broadcasts to (B, C, 1, 1).
        transform: T, as in `solve`, but no `Stack`. None is the identity.

    Example:
        >>> class Anisotropic(fsr.Regularizer):
        ...     def prox(self, v, step):
        ...         return v - v.clamp(-step, step)
        ...     def value(self, v):
        ...         return v.abs()
        >>> regularizer = Anisotropic(1e-3, fsr.Gradient("replicate"))
        >>> fsr.admm(torch.rand(1, 1, 8, 8), fsr.Resize(2), regularizer).x.shape
        torch.Size([1, 1, 16, 16])
    """

    weight: float | Tensor
    _relaxation = 1.0
    """Values up to 2 speed up convex problems, and may upset others."""
    _threshold = 1.0
    """The default weight / μ, over the picture's contrast: what converged fastest on photographs."""
    _reduction = 0.1
    """By how much conjugate gradients shrink the last iteration's residual. ADMM corrects the rest."""

    def __init__(
        self, weight: float | Tensor = 1.0, transform: Transform | Degradation | None = None
    ) -> None:
        super().__init__()
        as_transform(transform)  # which checks it
        if isinstance(transform, Degradation) and is_stack(transform):
            raise TypeError(
                "a prox takes one tensor, and a Stack gives a tuple; join its parts along the channels in an "
                "fsr.Periodic"
            )
        keep(self, "weight", positive("weight", weight))
        self.transform = transform

    @abstractmethod
    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """argmin over u of step·φ(u) + ½‖u − v‖². `step` broadcasts against v."""

    def value(self, v: Tensor) -> Tensor | None:
        """The terms whose sum is φ(v), in a tensor that starts with v's batch axis, or None if unknown."""
        return None

    def _term(self, wraps: bool) -> Term:
        return Term(as_transform(self.transform), self.prox, self.value)

    def _default_mu(self, weight: Tensor, contrast: Tensor, pictures: Sequence[Tensor]) -> Tensor:
        """`contrast` is the scale of T x, and `pictures` are those of y."""
        return weight / (self._threshold * contrast)


class TotalVariation(Regularizer):
    """The sum over pixels and channels of each gradient's length (Algorithm 4), for images and volumes.

    Args:
        weight: As in `Regularizer`.
        padding: As in `Gradient`. By default, gradients wrap around only if the operator does.
    """

    transform: Gradient | None
    _relaxation = 1.8
    _threshold = 4.0

    def __init__(self, weight: float | Tensor, *, padding: str | None = None) -> None:
        super().__init__(weight, None if padding is None else Gradient(padding))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        # Clamping before the root keeps the derivative finite where v is 0.
        return v * (1 - step * _square_length(v).clamp_min(step.square()).rsqrt())

    def value(self, v: Tensor) -> Tensor:
        return _square_length(v).clamp_min(torch.finfo(v.dtype).tiny).sqrt()

    def _term(self, wraps: bool) -> Term:
        gradient = self.transform or gradient_for(wraps)
        if gradient.padding == "circular" or not wraps:
            return Term(gradient, self.prox, self.value)

        # Differences that wrap like the operator keep the closed form. Those across the border go free.
        def prox(v: Tensor, step: Tensor) -> Tensor:
            inner = _inner(v)
            return self.prox(inner, step) + (v - inner)

        return Term(Gradient(), prox, lambda v: self.value(_inner(v)))


class WaveletL1(Regularizer):
    """The ℓ1 norm of the wavelet details (Algorithm 5); the approximation is free. See `Wavelet`."""

    transform: Wavelet
    _relaxation = 1.8

    def __init__(
        self, weight: float | Tensor, wavelet: str = "haar", levels: int = 4, undecimated: bool = False
    ) -> None:
        super().__init__(weight, Wavelet(wavelet, levels, undecimated))
        self._threshold = 1.0 if undecimated else 8.0

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self._term(wraps=True).prox(v, step)

    def value(self, v: Tensor) -> Tensor | None:
        return self._term(wraps=True).value(v)

    def _term(self, wraps: bool) -> Term:
        details = partial(self.transform._details, wraps=wraps)
        return Term(
            self.transform,
            lambda v, step: v - v.clamp(-step, step) * details(v),
            lambda v: v.abs() * details(v),
        )


class PlugAndPlay(Regularizer):
    """A denoiser in place of the proximal step. The objective then counts the data term alone.

    Args:
        denoiser: Called as `denoiser(x, sigma)` if it requires a second argument or has one named `sigma`,
            and as `denoiser(x)` otherwise.
        sigma: The noise that it removes, as a standard deviation. The default μ is set from it and
            from the noise in y.
    """

    sigma: float | Tensor

    def __init__(self, denoiser: Callable[..., Tensor], sigma: float | Tensor = 0.03) -> None:
        super().__init__()
        if not callable(denoiser):
            raise TypeError(f"denoiser must be a function or a module, got {type(denoiser).__name__}")
        self.denoiser = denoiser
        keep(self, "sigma", positive("sigma", sigma))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        try:
            parameters = inspect.signature(getattr(self.denoiser, "forward", self.denoiser)).parameters
        except ValueError:  # torch's own functions have no signature
            return self.denoiser(v)
        positional = [
            p for p in parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        if len(positional) > 1 and positional[1].default is inspect.Parameter.empty:
            return self.denoiser(v, self.sigma)
        return self.denoiser(v, sigma=self.sigma) if "sigma" in parameters else self.denoiser(v)

    def _default_mu(self, weight: Tensor, contrast: Tensor, pictures: Sequence[Tensor]) -> Tensor:
        noise = least_noise(pictures).view(contrast.shape).clamp_min(_LEAST_NOISE)
        return _DPIR * (noise / per_sample("sigma", self.sigma, contrast)).square()


def _inner(v: Tensor) -> Tensor:
    v = v.clone()
    for axis in range(v.shape[2]):
        v.select(2, axis).select(2 + axis, -1).zero_()
    return v


def _square_length(v: Tensor) -> Tensor:
    first, *rest = v.split(1, 2)
    total = first * first
    for band in rest:
        total = total.addcmul_(band, band)
    return total
