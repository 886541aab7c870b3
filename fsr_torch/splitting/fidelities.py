"""The terms f(A x; y) that ADMM can minimise in place of the squared error."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from fsr_torch.support.checks import per_sample
from fsr_torch.support.complex import clip, from_pairs, to_pairs, unpaired
from fsr_torch.support.positive import WithPositives


class Fidelity(WithPositives, ABC):
    """The cost f(z; y) of observing y where A x is z, summed over the samples.

    A subclass defines `prox`, and `value` if the objective should count it.

    Example:
        >>> class Absolute(fsr.Fidelity):
        ...     def prox(self, v, y, step):
        ...         return v - (v - y).clamp(-step, step)
        ...     def value(self, z, y):
        ...         return (z - y).abs()
        >>> y = torch.rand(1, 1, 8, 8)
        >>> fsr.admm(y, fsr.Resize(2), fsr.TotalVariation(0.1), fidelity=Absolute()).x.shape
        torch.Size([1, 1, 16, 16])
    """

    @abstractmethod
    def prox(self, v: Tensor, y: Tensor, step: Tensor) -> Tensor:
        """argmin over z of step·f(z; y) + ½(z − v)², for each sample. `step` broadcasts against v."""

    def value(self, z: Tensor, y: Tensor) -> Tensor | None:
        """f for each sample, or None if unknown."""
        return None

    def _check(self, y: Tensor) -> None:
        """Refuse data that the term cannot describe."""

    def _variance(self, y: Tensor) -> Tensor | float:
        """That of the noise which the term stands for, for each sample, with y's axes."""
        return 0.0


def check_fidelity(fidelity: object) -> None:
    if fidelity is not None and not isinstance(fidelity, Fidelity):
        raise TypeError(
            f"fidelity must be an fsr.Fidelity, got {type(fidelity).__name__}; use fsr.Huber(delta)"
        )


class Squared(Fidelity):
    def prox(self, v: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return torch.addcmul(v, step, y) / (1 + step)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).square() / 2


class Huber(Fidelity):
    """r²/2 for residuals up to `delta`, and delta·(|r| − delta/2) beyond, so that outliers barely count.

    Args:
        delta: A positive number, such as the noise's standard deviation, or one for each sample.
        learn_delta: Learn it, starting from `delta`. The parameter is `log_delta`, so it stays positive.
    """

    delta: float | Tensor

    def __init__(self, delta: float | Tensor, *, learn_delta: bool = False) -> None:
        super().__init__()
        self._keep_positive("delta", delta, learn_delta)

    def prox(self, v: Tensor, y: Tensor, step: Tensor) -> Tensor:
        delta = per_sample("delta", self.delta, y)
        return v - step * clip((v - y) / (1 + step), delta)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        size = (z - y).abs()
        inner = size.minimum(per_sample("delta", self.delta, y))
        return inner * (size - inner / 2)


class Poisson(Fidelity):
    """Photon noise: (z − y + y·log(y/z)) / gain, the negative log-likelihood less its least value.

    Args:
        gain: What one photon adds to y, or one value for each sample. y / gain counts photons.
        learn_gain: Learn it, starting from `gain`. The parameter is `log_gain`, so it stays positive.
    """

    gain: float | Tensor

    def __init__(self, gain: float | Tensor = 1.0, *, learn_gain: bool = False) -> None:
        super().__init__()
        self._keep_positive("gain", gain, learn_gain)

    def prox(self, v: Tensor, y: Tensor, step: Tensor) -> Tensor:
        # The positive root of z² − 2 a z − t y, in the form that does not cancel.
        t = step / per_sample("gain", self.gain, y)
        a = (v - t) / 2
        larger = a.abs() + (a.square() + t * y).clamp_min(torch.finfo(v.dtype).tiny).sqrt()
        return torch.where(a > 0, larger, t * y / larger)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        ratio = y.where(y > 0, 1) / z.maximum(1e-6 * y).where(y > 0, 1)  # an iterate may still be below 0
        return (z - y + y * ratio.log()) / per_sample("gain", self.gain, y)

    def _check(self, y: Tensor) -> None:
        if y.is_complex():
            raise TypeError(f"Poisson needs counts, and y is {y.dtype}; use the squared error or fsr.Huber")
        if (least := y.min().item()) < 0:
            raise ValueError(
                f"Poisson needs counts, and y holds {least:g}; give it y before any offset was subtracted"
            )

    def _variance(self, y: Tensor) -> Tensor:
        return (per_sample("gain", self.gain, y) * y).mean(tuple(range(1, y.ndim)), keepdim=True)


class OnPairs(Fidelity):
    """A term for complex y, on a y whose channels are its parts."""

    def __init__(self, fidelity: Fidelity, y: object) -> None:
        super().__init__()
        if not isinstance(y, Tensor):
            raise TypeError("the complex y of a Stack takes only the squared error; leave out the fidelity")
        self.fidelity = fidelity

    def prox(self, v: Tensor, y: Tensor, step: Tensor) -> Tensor:
        return to_pairs(self.fidelity.prox(from_pairs(v), from_pairs(y), unpaired(step)))

    def value(self, z: Tensor, y: Tensor) -> Tensor | None:
        terms = self.fidelity.value(from_pairs(z), from_pairs(y))
        return None if terms is None else terms.repeat_interleave(2, 1) / 2

    def _check(self, y: Tensor) -> None:
        self.fidelity._check(from_pairs(y))


@torch.no_grad()
def curvature(fidelity: Fidelity, y: Tensor, confidence: Tensor | float, residual: Tensor) -> Tensor:
    """The term's curvature at the scale of `residual`: 1/step for the step at which the prox halves that.

    Each sample's is found by bisection on its exponent.
    """
    weight = torch.ones_like(y) * confidence
    exponent = torch.zeros_like(residual)
    for move in (32, 16, 8, 4, 2, 1, 0.5):
        left = (fidelity.prox(y + residual, y.clone(), weight / exponent.exp2()) - y) / residual
        too_soft = ((left - 0.5) * weight.sqrt()).sum(tuple(range(1, y.ndim)), keepdim=True) < 0
        exponent += torch.where(too_soft, move, -move)
    return exponent.exp2()
