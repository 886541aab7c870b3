"""The terms weight·φ(T x) that ADMM can minimise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fsr_torch.closed_form.noise import least_noise
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.gradient import Gradient, checked_spacing
from fsr_torch.operators.interface import gives_one_picture
from fsr_torch.operators.pairs import on_pairs
from fsr_torch.operators.penalty import check_transform
from fsr_torch.operators.wavelet import Wavelet
from fsr_torch.splitting.denoisers import denoise
from fsr_torch.splitting.schedules import Schedule
from fsr_torch.support.checks import per_axis, per_sample, real
from fsr_torch.support.complex import clip, from_pairs, paired, to_pairs, unpaired
from fsr_torch.support.positive import WithPositives

DPIR_WEIGHT = 0.23
"""A denoiser's μ over (noise / sigma)², as in DPIR (Zhang et al. 2021)."""
_LEAST_NOISE = 1e-3
"""About that of rounding to 8 bits."""


@dataclass(frozen=True)
class Term:
    """A regulariser, fitted to one operator's borders."""

    transform: Degradation | None
    weight: float | Tensor
    prox: Callable[[Tensor, Tensor, int], Tensor]
    """It also takes the iteration's number, from 0."""
    value: Callable[[Tensor], Tensor | None]

    def on_pairs(self, axes: int) -> "Term":
        """For x of so many axes, whose channels are the parts of complex ones.

        `prox` still sees them whole.
        """

        def prox(v: Tensor, step: Tensor, iteration: int) -> Tensor:
            return to_pairs(self.prox(from_pairs(v), unpaired(step), iteration))

        def value(v: Tensor) -> Tensor | None:
            terms = self.value(from_pairs(v))
            shared = terms is not None and terms.ndim > 1 and 2 * terms.shape[1] == v.shape[1]
            return terms.repeat_interleave(2, 1) / 2 if terms is not None and shared else terms

        transform = None if self.transform is None else on_pairs(self.transform)
        return Term(transform, paired(self.weight, 1 - axes), prox, value)


class Regularizer(WithPositives, ABC):
    """The term weight·φ(T x). A subclass defines `prox`, and `value` if the objective should count φ.

    Args:
        weight: A positive number, one for each sample, or a tensor that broadcasts to x, such as a map.
        transform: T, as in `solve`, but no `Stack` or `Frames`. None is the identity.
        learn_weight: Learn the weight, starting from `weight`. The parameter is `log_weight`, so it stays
            positive.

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
        self,
        weight: float | Tensor = 1.0,
        transform: Degradation | None = None,
        *,
        learn_weight: bool = False,
    ) -> None:
        super().__init__()
        check_transform(transform)
        if transform is not None and not gives_one_picture(transform):
            raise TypeError(
                "a prox takes one picture, and a Stack or Frames gives several; join them along the "
                "channels in an fsr.Periodic"
            )
        self._keep_positive("weight", weight, learn_weight)
        self.transform = transform

    @abstractmethod
    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """argmin over u of step·φ(u) + ½‖u − v‖². `step` broadcasts against v."""

    def value(self, v: Tensor) -> Tensor | None:
        """The terms whose sum is φ(v), in a tensor that starts with v's batch axis, or None if unknown."""
        return None

    def _term(self, wraps: bool) -> Term:
        # A user's prox may work in place.
        return self._fixed(self.transform, lambda v, step: self.prox(v.clone(), step), self.value)

    def _fixed(
        self,
        transform: Degradation | None,
        prox: Callable[[Tensor, Tensor], Tensor],
        value: Callable[[Tensor], Tensor | None],
    ) -> Term:
        """A term that is the same in every iteration."""
        return Term(transform, self.weight, lambda v, step, _: prox(v, step), value)

    def _schedule(self) -> Schedule | None:
        """One that μ follows. By default, no dual is then kept."""
        return None

    def _limit(self, max_iter: int, done: int) -> int:
        """How many more iterations may run."""
        return max_iter

    def _default_mu(self, weight: Tensor, contrast: Tensor, pictures: Sequence[Tensor], x: Tensor) -> Tensor:
        """`contrast` is the scale of T x, and `pictures` are those of y."""
        return weight / (self._threshold * contrast)


class TotalVariation(Regularizer):
    """The sum over pixels and channels of each gradient's length (Algorithm 4), for images and volumes.

    Args:
        weight: As in `Regularizer`.
        padding: As in `Gradient`. By default, gradients wrap around only if the operator does.
        spacing: As in `Gradient`.
        learn_weight: As in `Regularizer`.
    """

    transform: Gradient | None
    _relaxation = 1.8
    spacing: float | tuple[float, ...] = 1.0
    _threshold = 4.0

    def __init__(
        self,
        weight: float | Tensor,
        *,
        padding: str | None = None,
        spacing: float | Sequence[float] = 1.0,
        learn_weight: bool = False,
    ) -> None:
        gradient = None if padding is None else Gradient(padding, spacing=spacing)
        super().__init__(weight, gradient, learn_weight=learn_weight)
        self.spacing = checked_spacing(spacing)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        # Clamping before the root keeps the derivative finite where v is 0.
        least = step.square().clamp_min(torch.finfo(step.dtype).tiny ** 0.5)
        return v * (1 - step * _square_length(v).clamp_min(least).rsqrt())

    def value(self, v: Tensor) -> Tensor:
        return _square_length(v).clamp_min(torch.finfo(v.dtype).tiny).sqrt()

    def _term(self, wraps: bool) -> Term:
        gradient = self.transform or Gradient("circular" if wraps else "replicate", spacing=self.spacing)
        if gradient.padding == "circular" or not wraps:
            return self._fixed(gradient, self.prox, self.value)

        # Differences that wrap like the operator keep the closed form. Those across the border go free.
        def prox(v: Tensor, step: Tensor) -> Tensor:
            inner = _inner(v)
            return self.prox(inner, step) + (v - inner)

        return self._fixed(Gradient(spacing=self.spacing), prox, lambda v: self.value(_inner(v)))

    def _default_mu(self, weight: Tensor, contrast: Tensor, pictures: Sequence[Tensor], x: Tensor) -> Tensor:
        shortest = min(per_axis("spacing", self.spacing, x.ndim - 2))
        return super()._default_mu(weight, contrast / shortest, pictures, x)


class WaveletL1(Regularizer):
    """The ℓ1 norm of the wavelet details (Algorithm 5); the approximation is free. See `Wavelet`."""

    transform: Wavelet
    _relaxation = 1.8

    def __init__(
        self,
        weight: float | Tensor,
        wavelet: str = "haar",
        levels: int = 4,
        undecimated: bool = False,
        *,
        learn_weight: bool = False,
    ) -> None:
        super().__init__(weight, Wavelet(wavelet, levels, undecimated), learn_weight=learn_weight)
        self._threshold = 1.0 if undecimated else 8.0

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self._term(wraps=True).prox(v, step, 0)

    def value(self, v: Tensor) -> Tensor | None:
        return self._term(wraps=True).value(v)

    def _term(self, wraps: bool) -> Term:
        def details(v: Tensor) -> Tensor:
            return self.transform._details(v.real, wraps)

        return self._fixed(
            self.transform,
            lambda v, step: v.addcmul(clip(v, step), details(v), value=-1),
            lambda v: v.abs() * details(v),
        )


class PlugAndPlay(Regularizer):
    """A denoiser in place of the proximal step. The objective then counts the data term alone.

    Args:
        denoiser: Called as `denoiser(x, sigma)` if it requires a second argument or has one named `sigma`,
            and as `denoiser(x)` otherwise.
        sigma: The noise that it removes, as a standard deviation. The default μ is set from it and from the
            noise in y.
        schedule: In place of `sigma`, one for each iteration, after which the run ends. As in DPIR, μ then
            follows 1/sigma² from its first value, and no dual is kept unless `admm` gets `dual=True`.
        learn_sigma: Learn sigma, starting from `sigma`. The parameter is `log_sigma`, so it stays positive.
    """

    sigma: float | Tensor
    schedule: tuple[float, ...] | None = None

    def __init__(
        self,
        denoiser: Callable[..., Tensor],
        sigma: float | Tensor = 0.03,
        *,
        schedule: Iterable[float] | Tensor | None = None,
        learn_sigma: bool = False,
    ) -> None:
        super().__init__()
        if not callable(denoiser):
            raise TypeError(f"denoiser must be a function or a module, got {type(denoiser).__name__}")
        self.denoiser = denoiser
        if schedule is not None and learn_sigma:
            raise ValueError("a schedule is fixed; to learn a sigma for each stage, use fsr.UnrolledADMM")
        if schedule is not None:
            values = schedule.tolist() if isinstance(schedule, Tensor) else schedule
            if not isinstance(values, Iterable) or not (values := list(values)):
                raise ValueError(f"schedule must list a sigma for each iteration, got {schedule!r}")
            self.schedule = tuple(real("schedule", value, above=0) for value in values)
            sigma = self.schedule[0]
        self._keep_positive("sigma", sigma, learn_sigma)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return denoise(self.denoiser, v, self.sigma)

    def _term(self, wraps: bool) -> Term:
        if (schedule := self.schedule) is None:
            return super()._term(wraps)
        return Term(
            None, self.weight, lambda v, _, i: denoise(self.denoiser, v.clone(), schedule[i]), self.value
        )

    def _schedule(self) -> Schedule | None:
        if self.schedule is None:
            return None
        return Schedule.of([(self.schedule[0] / sigma) ** 2 for sigma in self.schedule], is_relative=True)

    def _limit(self, max_iter: int, done: int) -> int:
        if self.schedule is None:
            return max_iter
        if done >= len(self.schedule):
            raise ValueError(
                f"start has run {done} iterations, and the schedule has {len(self.schedule)}; "
                "lengthen it, or pass start=result.x to run it again"
            )
        return min(max_iter, len(self.schedule) - done)

    def _default_mu(self, weight: Tensor, contrast: Tensor, pictures: Sequence[Tensor], x: Tensor) -> Tensor:
        noise = least_noise(pictures).view(contrast.shape).clamp_min(_LEAST_NOISE)
        return DPIR_WEIGHT * (noise / per_sample("sigma", self.sigma, x)).square()


def _inner(v: Tensor) -> Tensor:
    v = v.clone()
    for axis in range(v.shape[2]):
        v.select(2, axis).select(2 + axis, -1).zero_()
    return v


def _square_length(v: Tensor) -> Tensor:
    first, *rest = (torch.cat([v.real, v.imag], 2) if v.is_complex() else v).split(1, 2)
    total = first * first
    for band in rest:
        total = total.addcmul_(band, band)
    return total
