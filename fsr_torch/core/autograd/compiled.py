"""The products and the solve as custom operators, which `torch.compile` keeps in its graph unopened.

A graph holds only integers and tensors, so each side rebuilds the operator from those. Importing this loads
the compiler, so it happens only during compilation.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from fsr_torch.core.autograd.combined import Chained, Stacked
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.autograd.system import System
from fsr_torch.core.geometry import Layout, read_tuple
from fsr_torch.core.matrices.base import ElementaryMatrix
from fsr_torch.core.solvers.base import Request, Solution
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.support.cache import Cache
from fsr_torch.support.compat import NO_CUDA_GRAPH, assume_constant
from fsr_torch.support.tensors import no_autocast

_CACHES = 8
"""So many operators keep their matrices at one time."""
_COMBINED = {kind.tag: kind for kind in (Chained, Stacked)}


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def derivative(numbers: list[int], by: int, w: Any, x: Any, *tensors: Tensor) -> Tensor:
    """`Elementary.derivative`, for the operator with those `integers` and tensors."""
    return _read(numbers, tensors, _OpaqueElementary, None)[0].derivative(by, w, x)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def solve(numbers: list[int], max_iter: int, tol: float | None, *inputs: Any) -> tuple[Tensor, Tensor | None]:
    """`System.solve`, for the system with those `integers`. `inputs` are y, b, μ and its tensors."""
    y, b, mu, weights, confidence, *tensors = inputs
    a, t = _read(numbers, tensors, _OpaqueElementary, None)
    x, w = _OpaqueSystem(a, t, weights, confidence).solve(Request(y, b, mu, Limits(max_iter, tol), True))
    return x, w


def _read(
    numbers: Sequence[int], tensors: Sequence[Tensor], leaf: type[Elementary], cache: Cache | None
) -> tuple[Any, Linear | None]:
    """A and perhaps T, from their `integers` and their tensors."""
    unread: Iterator[int] = iter(numbers)
    unused = iter(tensors)

    def linear(tag: int) -> Linear:
        if tag in _COMBINED:
            own = read_tuple(unread)
            return _COMBINED[tag]([linear(next(unread)) for _ in range(next(unread))], own, cache)
        own_tensors = [next(unused) for _ in range(next(unread))]
        return leaf(ElementaryMatrix.classes[tag], Layout.read(unread), own_tensors, cache)

    a = linear(next(unread))
    return a, None if (tag := next(unread, None)) is None else linear(tag)


def prepare(linear: Linear, x: Tensor) -> None:
    """Upload an operator's tables while it is compiled, since a CUDA graph's warm-up may keep no memory."""
    if not x.is_cpu and not linear.tensors and linear.is_traceable():
        _upload_tables(x.device, x.dtype, x.ndim, *linear.integers())


@assume_constant
def _upload_tables(device: torch.device, dtype: torch.dtype, axes: int, *numbers: int) -> None:
    x = torch.empty([0] * axes, dtype=dtype, device=device)
    _read(numbers, (), Elementary, None)[0].matrix(x).gram_inverse(x)


class _OpaqueElementary(Elementary):
    def product(self, by: int, w: Any, x: Any) -> Tensor:
        return _PRODUCT[self.is_traceable()](self.integers(), by, w, x, list(self.tensors))


class _OpaqueSystem(System):
    def run(self, request: Request) -> Solution:
        y, b, mu, limits, _ = request
        weights, confidence, *tensors = self.tensors
        operator = _SOLVE[self.is_plain and self.a.is_traceable()]
        return Solution(
            *operator(self.integers(), limits.max_iter, limits.tol, y, b, mu, weights, confidence, tensors)
        )


def _product(
    numbers: list[int], by: int, w: Tensor | None, x: Tensor | None, tensors: list[Tensor]
) -> Tensor:
    a, _ = _eager(numbers, tensors, may_be_captured=not (x if w is None else w).is_cpu)  # type: ignore[union-attr]
    return a.product(by, w, x).contiguous()


def _product_shape(numbers: list[int], by: int, w: Any, x: Any, tensors: list[Tensor]) -> Tensor:
    a, _ = _read(numbers, tensors, Elementary, None)
    return (x, w, *tensors)[by].new_empty(a.product_shape(by, w, x))


def _solve(
    numbers: list[int],
    max_iter: int,
    tol: float | None,
    y: Tensor | None,
    b: Tensor,
    mu: Tensor,
    weights: Tensor | None,
    confidence: Tensor | None,
    tensors: list[Tensor],
) -> tuple[Tensor, Tensor]:
    a, t = _eager(numbers, tensors, may_be_captured=not b.is_cpu and weights is None and confidence is None)
    system = System(a, t, weights, confidence)
    with no_autocast(b):
        x, w = system.run(Request(y, b, mu, Limits(max_iter, tol), need_w=True))
    assert w is not None
    return x.contiguous(), w.contiguous()


def _solve_shapes(numbers: list[int], max_iter: int, tol: Any, y: Any, b: Tensor, *rest: Any) -> Any:
    a, _ = _read(numbers, rest[-1], Elementary, None)
    return b.new_empty(b.shape), b.new_empty(a.low_shape(b.shape))


def _register(name: str, run: Callable[..., Any], shapes: Callable[..., Any]) -> dict[bool, Any]:
    """Two operators, by whether a CUDA graph may capture them. The other may wait for the host."""
    operators = {
        False: torch.library.custom_op(f"fsr_torch::{name}", run, mutates_args=(), tags=NO_CUDA_GRAPH),
        True: torch.library.custom_op(f"fsr_torch::{name}_without_waits", run, mutates_args=()),
    }
    for operator in operators.values():
        operator.register_fake(shapes)
    return operators


_PRODUCT = _register("product", _product, _product_shape)
_SOLVE = _register("solve", _solve, _solve_shapes)


def _eager(numbers: Sequence[int], tensors: Sequence[Tensor], may_be_captured: bool) -> tuple[Any, Any]:
    """A and perhaps T. They have a cache unless a CUDA graph would capture their work."""
    if may_be_captured:
        a, t = _read(numbers, tensors, Elementary, None)
        if t is None and not a.is_costly:
            return a, t
    return _read(numbers, tensors, Elementary, _cache_for(numbers, tensors))


def _cache_for(numbers: Sequence[int], tensors: Sequence[Tensor]) -> Cache:
    """A few values tell layers apart that differ only in their kernels, lest they evict each other."""
    values = [
        tensor.flatten()[:: tensor.numel() // 64 + 1].sum().item() for tensor in tensors if tensor.is_cpu
    ]
    return _cache(len(numbers), *values)


@lru_cache(maxsize=_CACHES)
def _cache(*key: float) -> Cache:
    return Cache()
