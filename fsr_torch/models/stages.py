"""The stage loop of every unrolled network, whether it runs on tensors or builds an exported graph."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar


class Summable(Protocol):
    """A tensor, or a layer of a graph."""

    def __add__(self, other: Self, /) -> Self: ...
    def __sub__(self, other: Self, /) -> Self: ...


P = TypeVar("P", bound=Summable)


class Memory(NamedTuple, Generic[P]):
    """What a stage leaves to the next."""

    moved: P
    """What its data step added to the prior, which is ADMM's scaled dual."""
    features: list[P]
    """Those of its U-Net, on each level."""


def unroll(
    x: P,
    priors: Sequence[Callable[[P, Memory[P] | None], tuple[P, list[P]]]],
    data_step: Callable[[int, P], P],
    *,
    dual: bool = False,
    ends_with_data: bool = True,
    recalls: bool = True,
    memory: Memory[P] | None = None,
    history: list[P] | None = None,
) -> P:
    """Alternate between the priors and the data step, from the first estimate x.

    With the dual d, stage k does

        u = prior_k(x + d)      x = data_step(k, u − d)      d = x − (u − d)

    Args:
        x: The first estimate, which is the result of data step 0.
        priors: For each stage, a function of the picture and the memory that returns u and its features.
        data_step: A function of the stage's number, from 1, and of the picture to stay near.
        dual: False keeps d at 0, which is half-quadratic splitting.
        ends_with_data: False leaves out the last data step.
        recalls: False gives the stages no memory, for an x that holds its own.
        memory: That of the first stage.
        history: A list that gets the x with which each stage begins.
    """
    for k, prior in enumerate(priors, 1):
        if history is not None:
            history.append(x)
        d = memory.moved if dual and memory is not None else None
        u, features = prior(x if d is None else x + d, memory)
        target = u if d is None else u - d
        if k == len(priors):
            return data_step(k, target) if ends_with_data else target
        x = data_step(k, target)
        memory = Memory(x - target, features) if recalls else None
    return x
