"""A μ that changes from one iteration to the next."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Schedule:
    value: Callable[[int], float | Tensor]
    """For the iteration's number, from 0."""
    length: int | None
    """From this many iterations on, it stays as it is. None if that is not known."""
    is_relative: bool = False
    """Whether its values are factors of the μ that the run would otherwise have."""

    @staticmethod
    def of(values: Sequence[float | Tensor], is_relative: bool = False) -> "Schedule":
        return Schedule(lambda iteration: values[min(iteration, len(values) - 1)], len(values), is_relative)

    def has_ended(self, iterations: int) -> bool:
        return self.length is not None and iterations >= self.length


def as_schedule(given: Any) -> Schedule | None:
    """From the `mu_schedule` of `admm`. The values are checked as they are used."""
    if given is None or isinstance(given, Schedule):
        return given
    if callable(given):
        return Schedule(given, None)
    if not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0 or not (values := list(given)):
        raise ValueError(
            f"mu_schedule must list at least one μ, or be a function of the iteration, got {given!r}; "
            "for a constant, give mu"
        )
    return Schedule.of(values)
