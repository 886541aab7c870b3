"""The products and the solve as custom operators, which `torch.compile` keeps in its graph unopened.

A graph holds only integers and tensors, so each side rebuilds the operator from those. Importing this loads
the compiler, so it happens only during compilation.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._compat import NO_CUDA_GRAPH
from fsr_torch._tensors import no_autocast
from fsr_torch.core.autograd.combined import CHAINED, Chained, Stacked
from fsr_torch.core.autograd.elementary import ELEMENTARY, Elementary
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.autograd.penalties import OPERATOR, Differences, OfOperator, Penalty
from fsr_torch.core.autograd.system import Inputs, System
from fsr_torch.core.geometry import Layout, read_tuple
from fsr_torch.core.solvers.base import Solution
from fsr_torch.core.solvers.cg import Limits

_CACHES = 8
"""So many operators keep their matrices at one time."""


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def derivative(operator: list[int], by: int, *factors: Any) -> Tensor:
    return _elementary(operator, factors[2:], _OpaqueElementary, Cache()).derivative(by, *factors)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def solve(system: list[int], max_iter: int, tol: float | None, *inputs: Any) -> tuple[Tensor, Tensor | None]:
    """`system` holds the integers of the operator, and then those of any penalty."""
    reader = _Reader(system, inputs[len(Inputs._fields) :], _OpaqueElementary, Cache())
    x, w = _OpaqueSystem(reader.linear(), reader.penalty(), Limits(max_iter, tol)).solve(True, *inputs)
    return x, w


class _Reader:
    """Rebuilds operators and penalties from their `integers`, and gives each its tensors."""

    def __init__(
        self, numbers: Sequence[int], tensors: Sequence[Tensor], kind: type[Elementary], cache: Cache
    ) -> None:
        self._numbers: Iterator[int] = iter(numbers)
        self._tensors = iter(tensors)
        self._kind = kind
        self._cache = cache

    def linear(self) -> Linear:
        tag = next(self._numbers)
        if tag == ELEMENTARY:
            tensors = [next(self._tensors) for _ in range(next(self._numbers))]
            return self._kind(Layout.read(self._numbers), tensors, self._cache)
        shape = (1, *read_tuple(self._numbers))
        parts = [self.linear() for _ in range(next(self._numbers))]
        return (Chained if tag == CHAINED else Stacked)(parts, shape, self._cache)

    def penalty(self) -> Penalty | None:
        tag = next(self._numbers, None)
        if tag == OPERATOR:
            return OfOperator(self.linear(), self.penalty())
        return None if tag is None else Differences(bool(next(self._numbers)), bool(next(self._numbers)))


class _OpaqueElementary(Elementary):
    def product(self, by: int, w: Any, x: Any, *tensors: Tensor) -> Tensor:
        return _product(self.integers(), by, w, x, list(tensors))


class _OpaqueSystem(System):
    def run(self, need_w: bool, *inputs: Any) -> Solution:
        count = len(Inputs._fields)
        limits = self.limits.max_iter, self.limits.tol
        return Solution(*_solve(self.integers(), *limits, *inputs[:count], list(inputs[count:])))


@torch.library.custom_op("fsr_torch::product", mutates_args=(), tags=NO_CUDA_GRAPH)
def _product(
    operator: list[int], by: int, w: Tensor | None, x: Tensor | None, tensors: list[Tensor]
) -> Tensor:
    linear = _elementary(operator, _detached(tensors), Elementary, _cache_for(operator, tensors))
    return linear.product(by, w, x, *linear.tensors).contiguous()


@_product.register_fake
def _product_shape(operator: list[int], by: int, w: Any, x: Any, tensors: list[Tensor]) -> Tensor:
    shape = _elementary(operator, tensors, Elementary, Cache()).product_shape(by, w, x, *tensors)
    return (x, w, *tensors)[by].new_empty(shape)


@torch.library.custom_op("fsr_torch::solve", mutates_args=(), tags=NO_CUDA_GRAPH)
def _solve(
    system: list[int],
    max_iter: int,
    tol: float | None,
    y: Tensor | None,
    b: Tensor,
    mu: Tensor,
    ratios: Tensor | None,
    confidence: Tensor | None,
    tensors: list[Tensor],
) -> tuple[Tensor, Tensor]:
    reader = _Reader(system, _detached(tensors), Elementary, _cache_for(system, tensors))
    eager = System(reader.linear(), reader.penalty(), Limits(max_iter, tol))
    with no_autocast(b):
        x, w = eager.run(
            True, y, b, mu, None if ratios is None else ratios.detach(), confidence, *eager.tensors
        )
    assert w is not None
    return x.contiguous(), w.contiguous()


@_solve.register_fake
def _solve_shapes(system: list[int], max_iter: int, tol: Any, y: Any, b: Tensor, *rest: Any) -> Any:
    linear = _Reader(system, rest[-1], Elementary, Cache()).linear()
    return b.new_empty(b.shape), b.new_empty(linear.low_shape(b.shape))


def _elementary(
    numbers: Sequence[int], tensors: Sequence[Tensor], kind: type[Elementary], cache: Cache
) -> Elementary:
    linear = _Reader(numbers, tensors, kind, cache).linear()
    assert isinstance(linear, Elementary)
    return linear


def _detached(tensors: Sequence[Tensor]) -> list[Tensor]:
    """So that an accelerator's cache never trusts their versions: compiled code rewrites buffers unseen."""
    return [tensor.detach() for tensor in tensors]


def _cache_for(numbers: Sequence[int], tensors: Sequence[Tensor]) -> Cache:
    """A few values tell layers apart that differ only in their kernels, lest they evict each other."""
    values = [
        tensor.flatten()[:: tensor.numel() // 64 + 1].sum().item() for tensor in tensors if tensor.is_cpu
    ]
    return _cache(len(numbers), *values)


@lru_cache(maxsize=_CACHES)
def _cache(*key: float) -> Cache:
    return Cache()
