"""Whether each sample of a run has converged or blown up."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from fsr_torch.core.solvers.cg import ConvergenceWarning
from fsr_torch.splitting.iteration import norm

_BLOWN_UP = 2
"""A sample has diverged once both x and its step are this many times those of the first iteration.
Under a convex regulariser and a constant μ, the step never grows."""


class Progress(NamedTuple):
    """Each sample's norms after an iteration, (B,)."""

    change: Tensor
    size: Tensor

    def meets(self, tol: float) -> Tensor:
        return (self.change <= tol * self.size) & self.size.isfinite()

    def at_usual_mu(self, stiffness: Tensor) -> "Progress":
        """A μ that is so many times the usual makes steps that are as much shorter, or lost in rounding."""
        rounding = torch.finfo(self.size.dtype).eps * self.size
        return Progress(self.change * stiffness + rounding * (stiffness - 1), self.size)

    def has_blown_up(self, first: "Progress") -> Tensor:
        has_grown = (self.change > _BLOWN_UP * first.change) & (self.size > _BLOWN_UP * first.size)
        return has_grown | ~(self.change + self.size).isfinite()


def yardstick(first: Progress, earlier: tuple[Progress, Progress] | None, y: Tensor) -> Progress:
    """What a run's growth is measured against. `earlier` is the yardstick and the last progress of `start`.

    That yardstick stays, unless a jump of the step shows that the problem has changed.
    """
    size = first.size.maximum(norm(y))  # from a start of 0, x may rightly grow to the size of y
    if earlier is None:
        return Progress(first.change, size)
    old, last = earlier
    goes_on = first.change <= _BLOWN_UP * last.change
    return Progress(old.change.where(goes_on, first.change), old.size.where(goes_on, size))


def is_negative(weight: Tensor, mu: Tensor) -> Tensor:
    """(B|1,). Then there is no minimum, even where the iteration comes to rest."""
    return (weight < 0).flatten(1).any(1) | (mu <= 0).flatten(1).any(1)


def warn_of_divergence(diverged: Tensor, weight: Tensor, mu: Tensor, iterations: int) -> None:
    if not (samples := diverged.nonzero().flatten().tolist()):
        return
    if (least := weight.min().item()) < 0:
        advice = f"the weight is {least:.3g}; keep it positive, as learn_weight=True does"
    elif (least := mu.min().item()) <= 0:
        advice = f"mu is {least:.3g}; keep it positive"
    else:
        advice = "check that y is finite, and that the prox or denoiser does not amplify its input"
    which = f"sample{'s' * (len(samples) > 1)} {', '.join(map(str, samples))}"
    _warn(f"admm has diverged for {which} by iteration {iterations}: {advice}")


@torch.no_grad()
def warn_unless_fixed(progress: Progress, tol: float, count: int) -> None:
    if ((gap := progress.change / progress.size) > tol).any():
        _warn(
            f"admm has not converged in {count} iterations, so it has no fixed point to differentiate: "
            f"the gap is {gap.nan_to_num().max().item():.1e}, not {tol:.1e}; raise max_iter"
        )


def warn_of_short_unrolling(count: int) -> None:
    _warn(
        f"admm went on from a converged start, so its gradients see only the last {count} of the "
        "iterations, and are too small; pass implicit=True, or run it under torch.no_grad()"
    )


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=5)  # at the caller of `admm`
