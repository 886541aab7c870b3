"""What PyTorch is doing around a call: running it, or compiling, transforming or exporting it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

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

        return fixed_sizes(run)

    return decorate


def fixed_sizes(function: Callable[P, T]) -> Callable[P, T]:
    """For a public call. `torch.jit.trace` turns sizes into tensors, and within it they stay numbers."""

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if not torch.jit.is_tracing():  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        with _FixedSizes():
            return function(*args, **kwargs)

    run.__code__ = run.__code__.replace(co_name=function.__name__)  # the compiler's limits count by code
    return wraps(function)(run)


class _FixedSizes(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if isinstance(result, torch.Size):
            return torch.Size(map(int, result))
        return int(result) if func in (Tensor.size, Tensor.numel) else result
