"""The fixed matrices of an exported graph, one axis at a time."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from fsr_torch.operators.filters import Grid, reduction
from fsr_torch.operators.geometry import extend


def constant(like: Tensor, build: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """`build(*arguments)`, computed now and stored in the graph."""
    return _outside(like.dtype, like.device, build, *arguments)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _outside(*key: Any) -> Tensor:
    # Tracing is local to a thread, so another one computes on real tensors.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_built, *key).result()


@lru_cache(maxsize=32)
def _built(dtype: torch.dtype, device: torch.device, build: Callable[..., Tensor], *arguments: Any) -> Tensor:
    return build(*arguments).to(dtype).to(device).contiguous()


def resize(size: int, samples: int, name: str, padding: str) -> Tensor:
    like = torch.empty((), dtype=torch.float64, device="cpu")
    return reduction(Grid.centred(size, samples), name, padding, like).dense


def eigen(*arguments: Any) -> Tensor:
    """The eigenvalues of `resize`'s Gram matrix in row 0, and its eigenvectors below them."""
    matrix = resize(*arguments)
    values, vectors = torch.linalg.eigh(matrix @ matrix.T)
    return torch.cat([values.clamp_min(0)[None], vectors])


def wave(sine: bool, n: int, frequencies: int, start: int, stop: int) -> Tensor:
    """The cosines or sines of a Fourier transform of length n, for the positions from `start` to `stop`."""
    turns = torch.arange(frequencies, device="cpu")[:, None] * torch.arange(start, stop, device="cpu") % n
    angle = turns.double() * (2 * math.pi / n)
    return angle.sin() if sine else angle.cos()


def twins(n: int) -> Tensor:
    """How many frequencies each one of a real transform stands for."""
    return 1 + (2 * torch.arange(n // 2 + 1, device="cpu") % n != 0)


def margin(size: int, padding: str, start: int, stop: int) -> Tensor:
    """The samples that the positions from `start` to `stop`, all beyond the border, read."""
    index = extend(torch.arange(start, stop, device="cpu"), size, padding)
    return (index[:, None] == torch.arange(size, device="cpu")) & (padding != "zeros")
