"""A graph holds no modules, so an operator enters it as text and a kernel."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from fsr_torch._tensors import no_autocast
from fsr_torch.operators.base import Routed
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.cache import Cache
from fsr_torch.operators.resize import Resize


def spell(value: object) -> str:
    """Its `repr`. A number that the compiler has made symbolic is fixed at its present value."""
    if isinstance(value, tuple):
        return "(" + "".join([spell(item) + "," for item in value]) + ")"
    return f"{guard_scalar(value)}" if isinstance(value, (int, float)) else f"{value!r}"


def rebuild(arguments: tuple[Any, ...], kernel: Tensor | None) -> Routed:
    """The operator whose `_blueprint()` is `arguments`, with the routes of its earlier calls."""
    # Detached, so that an accelerator's cache never trusts it: compiled code rewrites buffers unseen.
    op = Resize(*arguments) if kernel is None else BlurDownsample(kernel.detach(), *arguments)
    op._cache = _cache(arguments, None if kernel is None or not kernel.is_cpu else kernel.data_ptr())
    return op


@lru_cache(maxsize=8)
def _cache(*key: object) -> Cache:
    return Cache()


@contextmanager
def as_in_eager(x: Tensor) -> Iterator[None]:
    """For a custom operator's body. A dispatch mode, as in a first compiled call, turns `conj` off."""
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with no_autocast(x), exclude(keys.Conjugate, False), exclude(keys.Negative, False):
        yield


def into_batch(size: int, dims: Sequence[int | None], tensors: Sequence[Tensor | None]) -> list[Any]:
    """Merge the axis that `vmap` maps over, of length `size`, into the batch of each (B|1, C|1, …) tensor."""
    moved = [
        None if t is None else t[None] if dim is None else t.movedim(dim, 0)
        for t, dim in zip(tensors, dims, strict=True)
    ]
    batch = max(t.shape[1] for t in moved if t is not None)
    return [None if t is None else t.expand(size, batch, *t.shape[2:]).flatten(0, 1) for t in moved]
