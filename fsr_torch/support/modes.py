"""What PyTorch is doing around a call: running it, or compiling, transforming or exporting it."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

from fsr_torch.support.compat import is_compiling, is_exporting, is_transforming

P = ParamSpec("P")
T = TypeVar("T")


def tracing() -> bool:
    """Whether tensors may be stand-ins, which must not be read, cached or written to."""
    return is_compiling() or is_transforming()


def eager(what: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function that branches on values. `torch.compile` leaves it out of the graph."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def run(*args: P.args, **kwargs: P.kwargs) -> T:
            if is_exporting() or is_transforming():
                raise NotImplementedError(
                    f"{what} cannot be exported or run under torch.func; call it outside, or use "
                    "fsr.solve or a network with a built-in operator or one that has its own gram_inverse"
                )
            if torch.compiler.is_dynamo_compiling():
                return torch.compiler.disable(function)(*args, **kwargs)
            return function(*args, **kwargs)

        return run

    return decorate
