"""What PyTorch is doing around a call: running it, or compiling, transforming or exporting it."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch.autograd import forward_ad

P = ParamSpec("P")
T = TypeVar("T")


def tracing() -> bool:
    """Whether the call must go through `fsr_torch.tracing`: routes work in place and read values."""
    return torch.compiler.is_compiling() or _transforming() or forward_ad._current_level >= 0


def eager(what: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function that branches on values. `torch.compile` leaves it out of the graph."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def run(*args: P.args, **kwargs: P.kwargs) -> T:
            if torch.compiler.is_exporting() or _transforming():
                raise NotImplementedError(
                    f"{what} cannot be exported or run under torch.func; call it outside, "
                    "or use fsr.solve or a network with fsr.BlurDownsample or fsr.Resize"
                )
            if torch.compiler.is_dynamo_compiling():
                return torch.compiler.disable(function)(*args, **kwargs)
            return function(*args, **kwargs)

        return run

    return decorate


def _transforming() -> bool:
    return torch._C._are_functorch_transforms_active()
